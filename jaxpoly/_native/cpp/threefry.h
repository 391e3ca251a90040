// Random bits from a key, as `_sampling/threefry.py` defines them.
#pragma once

#include "job.h"
#include "simd.h"

namespace jaxpoly {
namespace {

using Words = Vector<uint32_t>;

constexpr int64_t kVariablesPerKey = 0xFFFF;
constexpr uint32_t kSeeds = kVariablesPerKey;
constexpr uint32_t kFurtherVariables = 2 << 16 | kVariablesPerKey;

template <int bytes, int... byte>
INLINE Words RotateBytes(Words x, std::integer_sequence<int, byte...>) {
  const auto all = BitCast<Vector<uint8_t>>(x);
  return BitCast<Words>(Shuffle<(byte / 4 * 4 + (byte + 4 - bytes) % 4)...>(all, all));
}

INLINE Words Rotate(Words x, int distance) {
#ifdef __AVX2__  // one instruction in place of three
  constexpr std::make_integer_sequence<int, kBytes> bytes;
  if (distance == 16) return RotateBytes<2>(x, bytes);
  if (distance == 24) return RotateBytes<3>(x, bytes);
#endif
  return x << distance | x >> (32 - distance);
}

// Turns counters into random bits, several vectors at once to hide each step's latency.
template <int count>
INLINE void Threefry(const uint32_t* key, Words (&first)[count], Words (&second)[count]) {
  constexpr int rotations[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
  const uint32_t schedule[] = {key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA};
  UNROLL for (uint32_t group = 0; group <= 5; ++group) {
    UNROLL for (int i = 0; i < count; ++i) {
      first[i] += schedule[group % 3];
      second[i] += schedule[(group + 1) % 3] + group;
    }
    if (group == 5) break;
    UNROLL for (int distance : rotations[group % 2]) {
      UNROLL for (int i = 0; i < count; ++i) {
        first[i] += second[i];
        second[i] = Rotate(second[i], distance) ^ first[i];
      }
    }
  }
}

// The part of each row's counter that all variables share.
struct Counters {
  // An antithetic row has the counter of the row before it, and the opposite bits.
  Counters(uint64_t first_row, int rows, bool antithetic) {
    const uint64_t start = first_row >> antithetic;
    const uint32_t odd = first_row & antithetic;
    for (int r = 0; r < RoundUp(rows, kRowStep); ++r) {
      low[r] = uint32_t(start) + ((r + odd) >> antithetic);
      high[r] = (uint32_t(start >> 32) + (low[r] < uint32_t(start))) << 16;
      mirror[r] = -((r + odd) & antithetic);
    }
  }

  // Follows the first `rows` with the same rows of each next variable.
  void Repeat(int rows) {
    for (int r = rows; r < kMostRows; ++r) {
      high[r] = high[r - rows] + 1;
      low[r] = low[r - rows];
      mirror[r] = mirror[r - rows];
    }
  }

  alignas(kBytes) uint32_t high[kMostRows], low[kMostRows], mirror[kMostRows];
};

void RowBits(const uint32_t* key, const Counters& counters, int64_t variable, int rows,
             uint32_t* __restrict high, uint32_t* __restrict low) {
  uint32_t own_key[] = {key[0], key[1]};
  if (variable >= kVariablesPerKey) {
    Words first[] = {Splat(kFurtherVariables)};
    Words second[] = {Splat(uint32_t(variable / kVariablesPerKey))};
    Threefry(key, first, second);
    own_key[0] = first[0][0];
    own_key[1] = second[0][0];
    variable %= kVariablesPerKey;
  }

  constexpr int count = 4, lanes = kLanes<uint32_t>;
  static_assert(kRowStep % (count * lanes) == 0);
  for (int r = 0; r < rows; r += count * lanes) {
    Words first[count], second[count];
    UNROLL for (int i = 0; i < count; ++i) {
      first[i] = Load(counters.high + r + i * lanes) + uint32_t(variable);
      second[i] = Load(counters.low + r + i * lanes);
    }
    Threefry(own_key, first, second);
    UNROLL for (int i = 0; i < count; ++i) {
      const Words mirror = Load(counters.mirror + r + i * lanes);
      Store(high + r + i * lanes, first[i] ^ mirror);
      Store(low + r + i * lanes, second[i] ^ mirror);
    }
  }
}

}  // namespace
}  // namespace jaxpoly
