// What one call asks for. `handlers.cc` fills it in, and `tiles.cc` carries it out.
#pragma once

#include <cstdint>

namespace jaxpoly {

// The layout of `_tables/stack.py` and `_tables/table.py`.
constexpr int kColumns = 8;  // of a piece: left edge, inverse width, six coefficients
constexpr int kPageSize = 512;
constexpr int kBody = 8;
constexpr int kCellsPerUnit = 32;
constexpr int kBodyCells = 2 * kBody * kCellsPerUnit;
constexpr int kGuideCells = kBodyCells + 2;  // with one for each far tail

// The layout of the table of scores in `_dependence/student.py`.
constexpr int kScoreOctaves = 52;
constexpr int kScoreBits = 4;
template <typename Real>
constexpr int kScoreTerms = sizeof(Real) == 8 ? 6 : 4;

constexpr int kMostRows = 256;  // in a tile
constexpr int kRowStep = 32;    // room for a tile's rows is a multiple of this
constexpr int kGroup = 4;       // variables that are mixed and stored together

// A `Stack`. The sizes have been checked, but the numbers may be anything at all.
template <typename Real>
struct Tables {
  const Real *which, *pieces, *guide, *span, *depth, *switches, *anchor, *scale, *support, *lattice;
  int64_t count, pool;
};

// Random points, unless one of the later members asks for another method.
struct Design {
  const uint32_t* key;
  uint64_t first_row;
  bool antithetic;
  const uint32_t* directions;  // of Sobol's sequence, (digits, sobol_variables)
  int64_t digits, sobol_variables;
  int64_t strata;  // of a Latin hypercube
};

// A score is a weighted sum of the shared normals, which come first, and perhaps one of its own.
template <typename Real>
struct Mixing {
  int64_t shared;
  const Real* weights;  // (variables, shared)
  const Real* own;      // (variables), or null
  bool triangular;      // whether the weights above the diagonal are zero, which halves the work
};

// Under the t copula, a normal that comes before all the others sets each row's scale.
template <typename Real>
struct Student {
  Tables<Real> log_scale;
  const Real* scores;  // (pieces, kScoreTerms)
};

template <typename Real>
struct Job {
  int64_t variables, rows;

  const Real* scores;  // or null, to draw normals by the design
  Design design;

  Mixing<Real> mixing;    // all null for independent variables
  Student<Real> student;  // all null for the Gaussian copula
  Tables<Real> tables;    // with null members for no marginals

  Real* output;
  bool by_rows;  // whether the output is (rows, variables), and not the reverse
};

struct Tile {
  int64_t row, rows, variable, variables;
};

// Each is `tiles.cc`, compiled for one instruction set. `scratch` holds a tile's shared normals.
namespace baseline {
template <typename Real>
void Fill(const Job<Real>& job, const Tile& tile, Real* scratch);
}
namespace avx2 {
template <typename Real>
void Fill(const Job<Real>& job, const Tile& tile, Real* scratch);
}

}  // namespace jaxpoly
