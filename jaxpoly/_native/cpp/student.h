// The t copula's two steps: `Student.mix` in `_dependence/student.py`.
//
// The exponent and leading bits of 1 + |t| pick a short polynomial for the score, as in
// `quantile.h`.
#pragma once

#include "job.h"
#include "lookup.h"
#include "simd.h"

namespace jaxpoly {
namespace {

// Replaces each row's first normal by its scale.
template <typename Real>
void ToScales(const Student<Real>& student, int rows, Real* normals) {
  Lookup(student.log_scale, 0, rows, normals);
  for (int r = 0; r < rows; r += kLanes<Real>) Store(normals + r, Exp<Real>(Load(normals + r)));
}

// Replaces Gaussian scores by those of the t variables that the scales make of them.
template <typename Real>
void ToScores(const Student<Real>& student, const Real* scales, int rows, Real* values) {
  constexpr int terms = kScoreTerms<Real>, shift = kMantissa<Real> - kScoreBits;
  constexpr Word<Real> other_bits = (Word<Real>{1} << shift) - 1;
  constexpr Real highest = Real(uint64_t{1} << kScoreOctaves) * (1 - 0x1p-20);
  constexpr Real middle = 1 + 0.5 / (1 << kScoreBits);
  const auto sign = Bits(Splat(Real(-0.0))), one = Bits(Splat(Real(1)));

  alignas(kBytes) Word<Real> starts[kMostRows];
  alignas(kBytes) Real offsets[kMostRows];
  for (int r = 0; r < rows; r += kLanes<Real>) {
    const auto t = Load(values + r) * Load(scales + r);
    const auto bits =
        Bits(ClampSafely<Real>(BitCast<Vector<Real>>(Bits(t) & ~sign) + 1, 1, highest));
    Store(starts + r, ((bits - one) >> shift) * terms);
    // The last term keeps a NaN.
    Store(offsets + r, BitCast<Vector<Real>>((bits & other_bits) | one) - middle + 0 * t);
  }
  for (int r = 0; r < rows; r += kLanes<Real>) {
    Vector<Real> coefficients[terms];
    GatherRows<terms>(student.scores, starts + r, coefficients);
    const auto size = Bits(Polynomial<terms>(coefficients, Load(offsets + r)));
    Store(values + r, BitCast<Vector<Real>>(size ^ (Bits(Load(values + r)) & sign)));
  }
}

}  // namespace
}  // namespace jaxpoly
