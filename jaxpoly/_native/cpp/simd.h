// Vectors as wide as the target's registers, in the extension that GCC and Clang share.
//
// This header and those that use it are compiled once for each instruction set. They keep
// everything in unnamed namespaces, or the linker could give AVX2 code to a CPU without it.
#pragma once

#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

namespace jaxpoly {
namespace {

#ifdef __AVX2__
constexpr int kBytes = 32;
#else
constexpr int kBytes = 16;
#endif

template <typename T, int bytes>
struct VectorOf {
  typedef T Type __attribute__((vector_size(bytes)));
};

template <typename T, int bytes = kBytes>
using Vector = typename VectorOf<T, bytes>::Type;

template <typename T>
constexpr int kLanes = kBytes / sizeof(T);

// Shuffles are quick only within 16 bytes: a "pack".
template <typename T>
constexpr int kPack = 16 / sizeof(T);

// The unsigned integer as wide as a float type.
template <typename Real>
using Word = std::conditional_t<sizeof(Real) == 8, uint64_t, uint32_t>;

template <typename Real>
constexpr int kMantissa = std::numeric_limits<Real>::digits - 1;

// Adding this rounds a number of modest size to an integer, and leaves that in the lowest bits.
template <typename Real>
constexpr Real kRounder = Real(Word<Real>{3} << (kMantissa<Real> - 1));

INLINE int RoundUp(int count, int step) { return (count + step - 1) / step * step; }

template <typename To, typename From>
INLINE To BitCast(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

template <int bytes = kBytes, typename T>
INLINE Vector<T, bytes> Load(const T* from) {
  Vector<T, bytes> vector;
  std::memcpy(&vector, from, bytes);
  return vector;
}

template <typename T>
INLINE void Store(T* to, Vector<T> vector) {
  std::memcpy(to, &vector, kBytes);
}

template <typename T>
INLINE Vector<T> Splat(T value) {
  return value - Vector<T>{};
}

template <typename V>
INLINE auto Bits(V vector) {
  return BitCast<Vector<Word<std::decay_t<decltype(vector[0])>>>>(vector);
}

// If either argument is NaN, these give the second.
template <typename V>
INLINE V Min(V a, V b) {
  return a < b ? a : b;
}

template <typename V>
INLINE V Max(V a, V b) {
  return a > b ? a : b;
}

#ifdef __AVX2__  // GCC would compare and blend
INLINE Vector<double> Min(Vector<double> a, Vector<double> b) { return _mm256_min_pd(a, b); }
INLINE Vector<double> Max(Vector<double> a, Vector<double> b) { return _mm256_max_pd(a, b); }
INLINE Vector<float> Min(Vector<float> a, Vector<float> b) { return _mm256_min_ps(a, b); }
INLINE Vector<float> Max(Vector<float> a, Vector<float> b) { return _mm256_max_ps(a, b); }
#endif

// NaN stays NaN.
template <typename Real>
INLINE Vector<Real> Clamp(Vector<Real> x, Real low, Real high) {
  return Min(Splat(high), Max(Splat(low), x));
}

// NaN becomes `low`, so that the result is safe to index with.
template <typename Real>
INLINE Vector<Real> ClampSafely(Vector<Real> x, Real low, Real high) {
  return Min(Max(x, Splat(low)), Splat(high));
}

template <typename Real>
INLINE Vector<Real> Floor(Vector<Real> x) {
  UNROLL for (int lane = 0; lane < kLanes<Real>; ++lane) {
    if constexpr (sizeof(Real) == 8) {
      x[lane] = __builtin_floor(x[lane]);
    } else {
      x[lane] = __builtin_floorf(x[lane]);
    }
  }
  return x;
}

// The polynomial with these coefficients, lowest power first, by Estrin's short chains.
template <int count, typename Coefficient, typename V>
INLINE V Polynomial(const Coefficient* coefficients, V x) {
  if constexpr (count == 1) {
    return coefficients[0] - V{};
  } else {
    V pairs[(count + 1) / 2];
    UNROLL for (int k = 0; k < count; k += 2) {
      pairs[k / 2] = coefficients[k] - V{};
      if (k + 1 < count) pairs[k / 2] += coefficients[k + 1] * x;
    }
    return Polynomial<(count + 1) / 2>(pairs, x * x);
  }
}

// Lane i of the result is lane `picks[i]` of `a` followed by `b`.
template <int... picks, typename V>
INLINE V Shuffle(V a, V b) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, picks...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){picks...});
#endif
}

// The first or second half of each pack of `a`, interleaved with that of `b`.
template <typename T, int half, int... lane>
INLINE Vector<T> Interleave(Vector<T> a, Vector<T> b, std::integer_sequence<int, lane...>) {
  constexpr int pack = kPack<T>;
  return Shuffle<(lane % 2 * kLanes<T> + lane / pack * pack + (half * pack + lane % pack) / 2)...>(
      a, b);
}

// Transposes the square matrices that the packs of `kPack` vectors make.
template <typename T>
INLINE void TransposePacks(Vector<T>* vectors) {
  constexpr int pack = kPack<T>;
  constexpr std::make_integer_sequence<int, kLanes<T>> lanes;
  UNROLL for (int sorted = 1; sorted < pack; sorted *= 2) {
    Vector<T> next[pack];
    UNROLL for (int i = 0; i < pack / 2; ++i) {
      next[2 * i] = Interleave<T, 0>(vectors[i], vectors[i + pack / 2], lanes);
      next[2 * i + 1] = Interleave<T, 1>(vectors[i], vectors[i + pack / 2], lanes);
    }
    UNROLL for (int i = 0; i < pack; ++i) vectors[i] = next[i];
  }
}

// A vector whose pack p is read from `address(p)`.
template <typename T, typename Address>
INLINE Vector<T> LoadPacks(Address address) {
#ifdef __AVX2__
  const auto pack = [&](int p) { return BitCast<__m128>(Load<16>(address(p))); };
  return BitCast<Vector<T>>(_mm256_set_m128(pack(1), pack(0)));
#else
  return Load(address(0));
#endif
}

// The reverse of `LoadPacks`.
template <typename T, typename Address>
INLINE void StorePacks(Address address, Vector<T> vector) {
#ifdef __AVX2__
  const __m256 whole = BitCast<__m256>(vector);
  const __m128 low = _mm256_castps256_ps128(whole), high = _mm256_extractf128_ps(whole, 1);
  std::memcpy(address(0), &low, 16);
  std::memcpy(address(1), &high, 16);
#else
  Store(address(0), vector);
#endif
}

// Lane i of `columns[k]` becomes `table[starts[i] + k]`. Gather instructions are slower.
template <int count, typename Real>
INLINE void GatherRows(const Real* table, const Word<Real>* starts, Vector<Real>* columns) {
  constexpr int pack = kPack<Real>;
  UNROLL for (int k = 0; k < count; k += pack) {
    UNROLL for (int i = 0; i < pack; ++i) {
      columns[k + i] = LoadPacks<Real>([&](int p) { return table + starts[p * pack + i] + k; });
    }
    TransposePacks<Real>(columns + k);
  }
}

}  // namespace
}  // namespace jaxpoly
