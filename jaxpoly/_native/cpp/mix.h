// Scores from normals: `Dense.mix`, for one group of variables.
#pragma once

#include "job.h"
#include "simd.h"

namespace jaxpoly {
namespace {

// `weights` are `count` rows of the factor. Each sum runs in the order of the normals.
template <int count, typename Real>
void Mix(const Real* weights, int64_t width, const Real* normals, int64_t stride, int rows,
         Real (*scores)[kMostRows]) {
  // A factor is usually triangular, which halves the work.
  int64_t used = 0;
  for (int v = 0; v < count; ++v) {
    int64_t length = width;
    while (length > used && weights[v * width + length - 1] == 0) --length;
    used = length;
  }

  constexpr int lanes = kLanes<Real>, vectors = count > 2 ? 2 : 4;
  for (int r = 0; r < rows; r += vectors * lanes) {
    Vector<Real> sums[count][vectors] = {};
    for (int64_t k = 0; k < used; ++k) {
      UNROLL for (int i = 0; i < vectors; ++i) {
        const auto normal = Load(normals + k * stride + r + i * lanes);
        UNROLL for (int v = 0; v < count; ++v) sums[v][i] += weights[v * width + k] * normal;
      }
    }
    UNROLL for (int v = 0; v < count; ++v) {
      UNROLL for (int i = 0; i < vectors; ++i) Store(scores[v] + r + i * lanes, sums[v][i]);
    }
  }
}

}  // namespace
}  // namespace jaxpoly
