// Values from scores: `map_body` in `_tables/stack.py`, for one variable.
//
// A table may come from a damaged file, so every index that is read from one is clamped.
#pragma once

#include "job.h"
#include "simd.h"

namespace jaxpoly {
namespace {

template <typename Real>
int64_t IndexUpTo(Real value, int64_t last) {
  return value > 0 ? (value < Real(last) ? int64_t(value) : last) : 0;
}

template <typename Real>
INLINE Vector<Real> Exp(Vector<Real> x) {
  constexpr Real taylor[] = {1.0 / 2,       1.0 / 6,        1.0 / 24,       1.0 / 120,
                             1.0 / 720,     1.0 / 5040,     1.0 / 40320,    1.0 / 362880,
                             1.0 / 3628800, 1.0 / 39916800, 1.0 / 479001600};
  constexpr int terms = sizeof(Real) == 8 ? 11 : 6;
  constexpr int bias = std::numeric_limits<Real>::max_exponent - 1;
  // log 2 in two parts, so that multiples of the first are exact.
  constexpr Real log2_high = 0.693145751953125, log2_low = 1.4286068203094173e-06;

  // At the ends of this range the exponent's bits spell zero and infinity.
  x = Clamp<Real>(x, -bias * log2_high, (bias + 1) * log2_high);
  const auto rounded = x * Real(1.4426950408889634) + (kRounder<Real> + bias);
  const auto doublings = rounded - (kRounder<Real> + bias);
  const auto rest = x - doublings * log2_high - doublings * log2_low;
  const auto power = BitCast<Vector<Real>>(Bits(rounded) << kMantissa<Real>);
  return (1 + (rest + rest * rest * Polynomial<terms>(taylor, rest))) * power;
}

// Holds each z within the body, and finds where the first piece of its cell starts.
template <typename Real>
void Guess(const Real* guide, int64_t last, int rows, Real* z, Word<Real>* starts) {
  constexpr int lanes = kLanes<Real>;
  constexpr Real limit = kBody * (1 - 0x1p-20);
  for (int r = 0; r < rows; r += lanes) {
    const auto held = Clamp(Load(z + r), -limit, limit);
    const auto cell = Floor<Real>(held * kCellsPerUnit) + (kRounder<Real> + kBodyCells / 2);
    Store(z + r, held);
    Store(starts + r, Bits(cell) % kBodyCells);
  }
  for (int r = 0; r < rows; r += lanes) {
    Vector<Real> piece = {};
    UNROLL for (int lane = 0; lane < lanes; ++lane) piece[lane] = guide[1 + starts[r + lane]];
    piece = ClampSafely<Real>(piece, 0, Real(last)) + kRounder<Real>;
    Store(starts + r, (Bits(piece) - Bits(Splat(kRounder<Real>))) * kColumns);
  }
}

// Moves on to the piece that holds each z. Few need to, so they are listed first, with no branch.
template <typename Real>
void Search(const Real* pieces, int64_t last, int depth, int rows, const Real* z,
            Word<Real>* starts) {
  const auto ahead = [&](Word<Real> start, int step) {
    return Min<Word<Real>>(start + (kColumns << step), last * kColumns);
  };
  int pending[kMostRows], count = 0;
  for (int r = 0; r < rows; ++r) {
    pending[count] = r;
    count += pieces[ahead(starts[r], 0)] <= z[r];
  }
  for (int step = depth - 1; step >= 0; --step) {
    for (int i = 0; i < count; ++i) {
      const int r = pending[i];
      const Word<Real> further = ahead(starts[r], step);
      starts[r] += (further - starts[r]) * (pieces[further] <= z[r]);
    }
  }
}

// Replaces scores by values.
template <typename Real>
void Lookup(const Tables<Real>& tables, int64_t variable, int rows, Real* values) {
  constexpr int lanes = kLanes<Real>, deepest = 22;  // float32 counts no further with `kRounder`
  const int64_t slot = IndexUpTo(tables.which[variable], tables.count - 1);
  const int64_t first = IndexUpTo(tables.span[2 * slot] * kPageSize, tables.pool - 1);
  const int64_t end = IndexUpTo(tables.span[2 * slot + 1] * kPageSize, tables.pool);
  const int64_t last = IndexUpTo(double(end - first - 1), (1 << deepest) - 1);
  const Real* pieces = tables.pieces + first * kColumns;

  alignas(kBytes) Word<Real> starts[kMostRows];
  Guess(tables.guide + slot * kGuideCells, last, rows, values, starts);
  if (const int depth = IndexUpTo(tables.depth[slot], deepest)) {
    Search(pieces, last, depth, rows, values, starts);
  }

  struct Sides {
    Real lower, upper;
  };
  const auto own = [&](const Real* field) { return Sides{field[2 * slot], field[2 * slot + 1]}; };
  const Sides switches = own(tables.switches), anchor = own(tables.anchor);
  const Sides scale = own(tables.scale), support = own(tables.support);

  alignas(kBytes) Real polynomials[kMostRows];
  for (int r = 0; r < rows; r += lanes) {
    Vector<Real> piece[kColumns];
    GatherRows<kColumns>(pieces, starts + r, piece);
    const auto offset = (Load(values + r) - piece[0]) * piece[1];
    Store(polynomials + r, Polynomial<kColumns - 2>(piece + 2, offset));
  }
  if (switches.lower > -kBody || switches.upper < kBody) {
    for (int r = 0; r < rows; r += lanes) {
      const auto z = Load(values + r), polynomial = Load(polynomials + r);
      const auto below = z < switches.lower, outer = below | (z >= switches.upper);
      const auto side = [&](Sides sides) {
        return below ? Splat(sides.lower) : Splat(sides.upper);
      };
      const auto grown = side(anchor) + side(scale) * Exp<Real>(polynomial);
      Store(polynomials + r, outer ? grown : polynomial);
    }
  }
  if (tables.lattice[2 * slot] > 0) {
    const Real origin = tables.lattice[2 * slot + 1];
    for (int r = 0; r < rows; r += lanes) {
      const auto x = Load(polynomials + r) - origin, below = Floor<Real>(x);
      Store(polynomials + r, (x - below >= Real(0.5) ? below + 1 : below) + origin);
    }
  }
  for (int r = 0; r < rows; r += lanes) {
    Store(values + r, Clamp(Load(polynomials + r), support.lower, support.upper));
  }
}

}  // namespace
}  // namespace jaxpoly
