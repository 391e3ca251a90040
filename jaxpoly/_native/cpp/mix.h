// Scores from normals: `mix` of `Dense` and of `LowRank`.
#pragma once

#include "job.h"
#include "simd.h"

namespace jaxpoly {
namespace {

// A tile's shared normals are kept in panels: all the variables of a few rows, one after another.
template <typename Real>
constexpr int kPanelRows = 2 * kLanes<Real>;

template <typename Real>
void ToPanels(const Real* normals, int rows, int64_t variable, int64_t width, Real* panels) {
  for (int r = 0; r < rows; r += kPanelRows<Real>) {
    std::memcpy(panels + r * width + variable * kPanelRows<Real>, normals + r, 2 * kBytes);
  }
}

// The shared part of the scores of `count` variables. Each sum runs in the order of the normals.
template <int count, typename Real>
void Mix(const Mixing<Real>& mixing, int64_t variable, const Real* panels, int rows,
         Real (*scores)[kMostRows]) {
  const int64_t width = mixing.shared, used = mixing.triangular ? variable + count : width;
  const Real* weights = mixing.weights + variable * width;
  constexpr int lanes = kLanes<Real>;
  for (int r = 0; r < rows; r += kPanelRows<Real>) {
    const Real* normals = panels + r * width;
    Vector<Real> sums[count][2] = {};
    for (int64_t k = 0; k < used; ++k, normals += kPanelRows<Real>) {
      const auto first = Load(normals), second = Load(normals + lanes);
      UNROLL for (int v = 0; v < count; ++v) {
        sums[v][0] += weights[v * width + k] * first;
        sums[v][1] += weights[v * width + k] * second;
      }
    }
    UNROLL for (int v = 0; v < count; ++v) {
      Store(scores[v] + r, sums[v][0]);
      Store(scores[v] + r + lanes, sums[v][1]);
    }
  }
}

// The same for any `count` up to `most`.
template <int most = kGroup, typename... Arguments>
INLINE void MixGroup(int count, Arguments... arguments) {
  if (count == most) return Mix<most>(arguments...);
  if constexpr (most > 1) MixGroup<most - 1>(count, arguments...);
}

}  // namespace
}  // namespace jaxpoly
