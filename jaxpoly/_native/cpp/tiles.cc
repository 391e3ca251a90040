// One tile of a job, from its input to its output without leaving the cache.

#include "designs.h"
#include "job.h"
#include "lookup.h"
#include "mix.h"
#include "quantile.h"
#include "simd.h"
#include "student.h"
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

// Scattered stores would wait for memory. So the variables that share a cache line of the output
// each fetch a part of the rows' next lines, a few at a time.
template <typename Real>
INLINE void Prefetch(const Job<Real>& job, const Tile& tile, int64_t variable) {
  constexpr int line = 64 / sizeof(Real);
  const Real* ahead = job.output + Min(variable + line, job.variables - 1);
  for (int r = variable % line; r < tile.rows; r += line) {
    __builtin_prefetch(ahead + (tile.row + r) * job.variables, 1, 2);
  }
}

// With whole vectors, every row takes the same path, and so has the same bits in any batch.
template <typename Real>
int Padded(int rows) {
  return RoundUp(rows, kPanelRows<Real>);
}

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
    Tails(job.design, counters, first, Padded<Real>(count * tile.rows), values);
    ToNormals(values, Padded<Real>(count * tile.rows));
    std::memcpy(job.output + first * tile.rows, values, count * tile.rows * sizeof(Real));
  }
}

template <typename Real>
void FillTile(const Job<Real>& job, const Tile& tile, Real* panels) {
  const Mixing<Real>& mixing = job.mixing;
  const int rows = Padded<Real>(tile.rows);
  const int64_t d = job.variables, end = tile.variable + tile.variables;
  const Counters counters(job.design.first_row + tile.row, job.scores ? 0 : rows,
                          job.design.antithetic);
  alignas(64) Real values[kGroup][kMostRows], normals[kMostRows], scales[kMostRows];
  const bool scaled = job.student.scores;

  const auto draw = [&](int64_t normal, Real* to) {
    Tails(job.design, counters, scaled + normal, rows, to);
    ToNormals(to, rows);
  };

  if (scaled) {
    draw(-1, scales);
    ToScales(job.student, rows, scales);
  }
  for (int64_t k = 0; k < mixing.shared; ++k) {
    draw(k, normals);
    ToPanels(normals, rows, k, mixing.shared, panels);
  }
  for (int64_t first = tile.variable; first < end; first += kGroup) {
    const int count = Min<int64_t>(kGroup, end - first);
    if (mixing.shared) MixGroup(count, mixing, first, panels, rows, values);
    for (int v = 0; v < count; ++v) {
      const int64_t variable = first + v, start = variable * job.rows + tile.row;
      if (job.by_rows) Prefetch(job, tile, variable);
      if (job.scores) {
        std::memcpy(values[v], job.scores + start, tile.rows * sizeof(Real));
        std::memset(values[v] + tile.rows, 0, (rows - tile.rows) * sizeof(Real));
      } else if (mixing.own) {
        draw(mixing.shared + variable, normals);
        for (int r = 0; r < rows; r += kLanes<Real>) {
          Store(values[v] + r, Load(values[v] + r) + mixing.own[variable] * Load(normals + r));
        }
      } else if (!mixing.shared) {
        draw(variable, values[v]);
      }
      if (scaled) ToScores(job.student, scales, rows, values[v]);
      if (job.tables.which) Lookup(job.tables, variable, rows, values[v]);
      if (!job.by_rows) std::memcpy(job.output + start, values[v], tile.rows * sizeof(Real));
    }
    if (job.by_rows) StoreRows(values, count, tile.rows, job.output + tile.row * d + first, d);
  }
}

}  // namespace

namespace JAXPOLY_TARGET {

template <typename Real>
void Fill(const Job<Real>& job, const Tile& tile, Real* scratch) {
  const bool at_random = !job.scores && !job.design.directions && !job.design.strata;
  const bool only_normals =
      !job.mixing.shared && !job.student.scores && !job.tables.which && !job.by_rows;
  if (at_random && only_normals && 2 * job.rows <= kMostRows) return FillWideTile(job, tile);
  FillTile(job, tile, scratch);
}

template void Fill(const Job<float>&, const Tile&, float*);
template void Fill(const Job<double>&, const Tile&, double*);

}  // namespace JAXPOLY_TARGET
}  // namespace jaxpoly
