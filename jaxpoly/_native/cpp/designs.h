// The four ways to choose points, as signed tail probabilities: `_sampling/designs.py`.
#pragma once

#include "job.h"
#include "simd.h"
#include "threefry.h"

namespace jaxpoly {
namespace {

// A variable's own `count` random words.
template <int count>
struct Seeds {
  Seeds(const uint32_t* key, int64_t variable) {
    constexpr int lanes = kLanes<uint32_t>, vectors = (count + lanes - 1) / lanes;
    Words first[vectors], second[vectors] = {};
    for (Words& purpose : first) purpose = Splat(kSeeds);
    for (int i = 0; i < count; ++i) second[i / lanes][i % lanes] = variable * count + i;
    Threefry(key, first, second);
    std::memcpy(words, first, sizeof words);
  }

  uint32_t words[count];
};

INLINE uint32_t Reversed(uint32_t bits) {
  bits = (bits >> 1 & 0x55555555) | (bits & 0x55555555) << 1;
  bits = (bits >> 2 & 0x33333333) | (bits & 0x33333333) << 2;
  bits = (bits >> 4 & 0x0F0F0F0F) | (bits & 0x0F0F0F0F) << 4;
  return __builtin_bswap32(bits);
}

// Sobol's points in Gray-code order, with Owen's scrambling.
void SobolPoints(const Design& design, int64_t variable, uint32_t first_row, int rows,
                 uint32_t* points) {
  uint32_t directions[32] = {};
  for (int digit = 0; digit < design.digits; ++digit) {
    directions[digit] = design.directions[digit * design.sobol_variables + variable];
  }
  for (uint32_t& number : directions) number = Reversed(number);

  uint32_t point = 0;
  for (uint32_t gray = first_row ^ first_row >> 1; gray; gray &= gray - 1) {
    point ^= directions[__builtin_ctz(gray)];
  }
  for (int r = 0; r < rows; ++r) {
    points[r] = point;
    point ^= directions[__builtin_ctz((first_row + r + 1) | 1u << 31)];
  }

  const Seeds<12> seeds(design.key, variable);
  for (int r = 0; r < rows; ++r) {
    uint32_t bits = points[r];
    UNROLL for (int k = 0; k < 12; k += 3) {
      bits = (bits + seeds.words[k]) * (seeds.words[k + 1] | 1);
      bits ^= bits * (seeds.words[k + 2] << 1);
    }
    points[r] = Reversed(bits);
  }
}

// Division by a fixed number, in steps that a compiler can vectorise.
struct Divisor {
  explicit Divisor(uint32_t by) : value(by), inverse(UINT32_MAX / by) {}

  INLINE uint32_t Quotient(uint32_t x) const {
    const uint32_t guess = uint64_t{x} * inverse >> 32;
    return guess + (x - guess * value >= value);
  }

  INLINE uint32_t Remainder(uint32_t x) const { return x - Quotient(x) * value; }

  const uint32_t value, inverse;
};

// Moves each of `tails` into its row's stratum of a Latin hypercube.
template <typename Real>
void Stratify(const Design& design, int64_t variable, uint32_t first_row, int rows, Real* tails) {
  const Seeds<7> seeds(design.key, variable);
  const Divisor count(design.strata), side(uint32_t(__builtin_sqrt(design.strata - 1)) + 1);

  const auto shuffle = [&](uint32_t* indices, int length) {  // a Feistel network
    uint32_t left[kMostRows], right[kMostRows];
    for (int r = 0; r < length; ++r) {
      left[r] = side.Quotient(indices[r]);
      right[r] = side.Remainder(indices[r]);
    }
    for (int round = 0; round < 6; ++round) {
      for (int r = 0; r < length; ++r) {
        uint32_t mixed = (right[r] + seeds.words[round]) * 0x9E3779B1;
        mixed = (mixed ^ mixed >> 15) * 0x85EBCA6B;
        mixed = side.Remainder(left[r] + ((mixed ^ mixed >> 13) >> 1));
        left[r] = right[r];
        right[r] = mixed;
      }
    }
    for (int r = 0; r < length; ++r) indices[r] = left[r] * side.value + right[r];
  };

  uint32_t strata[kMostRows];
  for (int r = 0; r < rows; ++r) strata[r] = count.Remainder(first_row + r);
  shuffle(strata, rows);
  for (int r = 0; r < rows; ++r) {
    while (strata[r] >= count.value) shuffle(strata + r, 1);
  }

  const uint32_t shift = count.Remainder(seeds.words[6]);
  for (int r = 0; r < rows; ++r) {
    const uint32_t stratum = Min(strata[r] + shift, strata[r] + shift - count.value);
    const bool upper = stratum >= (count.value + 1) / 2;
    const int32_t inward = Min(stratum, count.value - 1 - stratum);
    const Real size = (inward + 2 * Max(tails[r], -tails[r])) / Real(count.value);
    // The middle stratum of an odd count straddles the median.
    const Real nearer = Min(size, 1 - size);
    tails[r] = upper != (size > Real(0.5)) ? nearer : -nearer;
  }
}

// Read as a signed number, a uniform below ½ is itself, and one above is less than 1 by so much.
// Only signed integers convert to floats in one instruction.
template <typename Real>
INLINE Real SignedTail(uint32_t high, uint32_t low) {
  if constexpr (sizeof(Real) == 8) {
    const double fine = int32_t(low ^ 0x80000000) * -0x1p-64 - (0x1p-33 + 0x1p-65);
    return int32_t(high) * -0x1p-32 + fine;
  } else {  // that sum would cancel in the upper tail, so it is reflected first
    const int32_t upper = int32_t(high) >> 31;
    low ^= upper;
    const float fine = int32_t(low >> 1) * 0x1p-63f + (int32_t(low & 1) + 0.5f) * 0x1p-64f;
    const float size = int32_t(high ^ upper) * 0x1p-32f + fine;
    return BitCast<float>(BitCast<uint32_t>(size) | (~high & 0x80000000));
  }
}

template <typename Real>
void Tails(const Design& design, const Counters& counters, int64_t variable, int rows,
           Real* tails) {
  alignas(kBytes) uint32_t high[kMostRows], low[kMostRows];
  RowBits(design.key, counters, variable, rows, high, low);
  if (variable < design.sobol_variables) SobolPoints(design, variable, counters.low[0], rows, high);
  for (int r = 0; r < rows; ++r) tails[r] = SignedTail<Real>(high[r], low[r]);
  if (design.strata) Stratify(design, variable, counters.low[0], rows, tails);
}

}  // namespace
}  // namespace jaxpoly
