// One tile of a job, from its input to its output without leaving the cache.

#include "designs.h"
#include "job.h"
#include "lookup.h"
#include "mix.h"
#include "quantile.h"
#include "simd.h"
#include "threefry.h"

namespace jaxpoly {
namespace {

// Writes `count` variables of each row to `output`, whose rows are `stride` apart.
template <typename Real>
void StoreRows(const Real (*values)[kMostRows], int count, int rows, Real* output, int64_t stride) {
  constexpr int lanes = kLanes<Real>, pack = kPack<Real>;
  const int packed = count - count % pack, whole = rows - rows % lanes;
  for (int v = 0; v < packed; v += pack) {
    for (int r = 0; r < whole; r += lanes) {
      Vector<Real> block[pack];
      UNROLL for (int i = 0; i < pack; ++i) block[i] = Load(values[v + i] + r);
      TransposePacks<Real>(block);
      UNROLL for (int i = 0; i < pack; ++i) {
        StorePacks<Real>([&](int p) { return output + (r + p * pack + i) * stride + v; }, block[i]);
      }
    }
  }
  for (int v = 0; v < count; ++v) {
    for (int r = v < packed ? whole : 0; r < rows; ++r) output[r * stride + v] = values[v][r];
  }
}

// Scattered stores wait for memory, so the output is fetched while there is other work to do.
template <typename Real>
INLINE void Prefetch(const Real* start, int count) {
  for (int i = 0; i < count; i += 64 / sizeof(Real)) __builtin_prefetch(start + i, 1, 2);
}

int Padded(int rows) { return (rows + kRowStep - 1) / kRowStep * kRowStep; }

// Normals for a few rows of very many variables, as of a field: several variables share a run.
template <typename Real>
void FillWideTile(const Job<Real>& job, const Tile& tile) {
  Counters counters(job.design.first_row, tile.rows, job.design.antithetic);
  counters.Repeat(tile.rows);
  const int64_t end = tile.variable + tile.variables;
  for (int64_t first = tile.variable, count; first < end; first += count) {
    const int64_t with_same_key = kVariablesPerKey - first % kVariablesPerKey;
    count = Min(Min(kMostRows / tile.rows, with_same_key), end - first);
    alignas(kBytes) Real values[kMostRows];
    Tails(job.design, counters, first, Padded(count * tile.rows), values);
    ToNormals(values, Padded(count * tile.rows));
    std::memcpy(job.output + first * tile.rows, values, count * tile.rows * sizeof(Real));
  }
}

template <typename Real>
void FillTile(const Job<Real>& job, const Tile& tile, Real* panels) {
  const int rows = Padded(tile.rows);
  const int64_t d = job.variables, end = tile.variable + tile.variables;
  const Counters counters(job.design.first_row + tile.row, job.scores ? 0 : rows,
                          job.design.antithetic);
  alignas(64) Real values[kGroup][kMostRows];

  const auto read = [&](int64_t variable, Real* to) {
    if (job.scores) {
      std::memcpy(to, job.scores + variable * job.rows + tile.row, tile.rows * sizeof(Real));
      std::memset(to + tile.rows, 0, (rows - tile.rows) * sizeof(Real));
    } else {
      Tails(job.design, counters, variable, rows, to);
      ToNormals(to, rows);
    }
  };

  for (int64_t variable = 0; job.factor && variable < d; ++variable) {
    if (job.by_rows) Prefetch(job.output + tile.row * d + variable * tile.rows, tile.rows);
    read(variable, values[0]);
    ToPanels(values[0], rows, variable, d, panels);
  }
  for (int64_t first = tile.variable; first < end; first += kGroup) {
    const int count = Min<int64_t>(kGroup, end - first);
    if (job.factor) {
      const int64_t used = job.triangular ? first + count : d;
      MixGroup(count, job.factor + first * d, d, used, panels, rows, values);
    }
    for (int v = 0; v < count; ++v) {
      if (!job.factor) read(first + v, values[v]);
      if (job.tables.which) Lookup(job.tables, first + v, rows, values[v]);
      if (!job.by_rows) {
        Real* to = job.output + (first + v) * job.rows + tile.row;
        std::memcpy(to, values[v], tile.rows * sizeof(Real));
      }
    }
    if (job.by_rows) StoreRows(values, count, tile.rows, job.output + tile.row * d + first, d);
  }
}

}  // namespace

namespace JAXPOLY_TARGET {

template <typename Real>
void Fill(const Job<Real>& job, const Tile& tile, Real* scratch) {
  const bool at_random = !job.scores && !job.design.directions && !job.design.strata;
  const bool only_normals = !job.factor && !job.tables.which && !job.by_rows;
  if (at_random && only_normals && 2 * job.rows <= kMostRows) return FillWideTile(job, tile);
  FillTile(job, tile, scratch);
}

template void Fill(const Job<float>&, const Tile&, float*);
template void Fill(const Job<double>&, const Tile&, double*);

}  // namespace JAXPOLY_TARGET
}  // namespace jaxpoly
