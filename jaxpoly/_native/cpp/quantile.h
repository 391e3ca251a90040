// Normals from signed tail probabilities: `normal_of` in `_sampling/normals.py`, to 3e-13.
//
// A probability's exponent and leading bits pick a short polynomial in its other bits. That takes
// half the time of a logarithm, a root and a ratio.
#pragma once

#include <cmath>

#include "job.h"
#include "simd.h"

namespace jaxpoly {
namespace {

constexpr int kLeadingBits = 5;
constexpr int kOctavePieces = 1 << kLeadingBits;
constexpr int kLowestExponent = -66;
constexpr double kHalfPiece = 0.5 / kOctavePieces;

// |z| for probabilities from 2^kLowestExponent to ½, which starts the last piece.
template <typename Real>
struct QuantileTable {
  static constexpr int kTerms = sizeof(Real) == 8 ? 6 : 4;
  static constexpr int kPieces = (-1 - kLowestExponent) * kOctavePieces + 1;

  QuantileTable() {
    double z = 0;
    for (int piece = kPieces - 1; piece >= 0; --piece) {
      const double octave = std::ldexp(1.0, kLowestExponent + piece / kOctavePieces);
      const double centre = octave * (1 + (2 * (piece % kOctavePieces) + 1) * kHalfPiece);
      double slope = 0;
      for (int step = 0; step < 4; ++step) {  // Newton's method, from the piece before
        slope = -std::sqrt(2 * M_PI) * std::exp(z * z / 2);
        z += slope * (centre - std::erfc(z * M_SQRT1_2) / 2);
      }
      // Taylor's series, which follows from z'' = z z'².
      const double s = z * z;
      double terms[] = {z,
                        1,
                        z,
                        1 + 2 * s,
                        z * (7 + 6 * s),
                        7 + s * (46 + 24 * s),
                        z * (127 + s * (326 + 120 * s))};
      double scale = 1;
      for (int k = 1; k <= 6; ++k) terms[k] *= scale *= slope * octave / k;
      // Chebyshev's economisation folds the sixth power into the lower ones.
      constexpr double h2 = kHalfPiece * kHalfPiece;
      terms[4] += terms[6] * h2 * 48 / 32;
      terms[2] -= terms[6] * h2 * h2 * 18 / 32;
      terms[0] += terms[6] * h2 * h2 * h2 / 32;
      for (int k = 0; k < kTerms; ++k) coefficients[piece * kTerms + k] = Real(terms[k]);
    }
  }

  alignas(64) Real coefficients[kPieces * kTerms];
};

template <typename Real>
void ToNormals(Real* tails, int rows) {
  static const QuantileTable<Real> table;
  constexpr int terms = QuantileTable<Real>::kTerms, shift = kMantissa<Real> - kLeadingBits;
  constexpr Word<Real> other_bits = (Word<Real>{1} << shift) - 1;
  constexpr Real lowest = 0x1p-66;
  const auto sign = Bits(Splat(Real(-0.0))), one = Bits(Splat(Real(1)));

  alignas(kBytes) Word<Real> starts[kMostRows];
  alignas(kBytes) Real offsets[kMostRows];
  for (int r = 0; r < rows; r += kLanes<Real>) {
    const auto size = BitCast<Vector<Real>>(Bits(Load(tails + r)) & ~sign);
    const auto bits = Bits(ClampSafely<Real>(size, lowest, 0.5));
    Store(starts + r, ((bits - Bits(Splat(lowest))) >> shift) * terms);
    Store(offsets + r, BitCast<Vector<Real>>((bits & other_bits) | one) - Real(1 + kHalfPiece));
  }
  for (int r = 0; r < rows; r += kLanes<Real>) {
    Vector<Real> coefficients[terms];
    GatherRows<terms>(table.coefficients, starts + r, coefficients);
    const auto size = Bits(Polynomial<terms>(coefficients, Load(offsets + r)));
    Store(tails + r, BitCast<Vector<Real>>(size ^ (Bits(Load(tails + r)) & sign)));
  }
}

}  // namespace
}  // namespace jaxpoly
