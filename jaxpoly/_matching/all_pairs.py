"""The structure of a vector: a matrix of every pair, which must be positive semidefinite."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from jaxpoly._errors import listed
from jaxpoly._labels import Names
from jaxpoly._matching import infeasible, matrices, unstated
from jaxpoly._matching.closest import FIXED, Cone, closest, curve_for_repair
from jaxpoly._matching.formulae import Normal
from jaxpoly._matching.measure import Curve, Measure, Solution
from jaxpoly._matching.polish import correlation_of, polished
from jaxpoly._matching.structure import Normals, Structure
from jaxpoly._matrices.completion.result import Pattern
from jaxpoly._matrices.factor import factorise
from jaxpoly._matrices.nearest.solve import nearest
from jaxpoly._matrices.target import require_pairs
from jaxpoly._numerics.arrays import Flags, Matrix, Reals
from jaxpoly._numerics.loops import branch, in_any_batch
from jaxpoly._numerics.polynomials import dot
from jaxpoly._numerics.precision import namespace, setup

_TOLERANCE = 1e-9
_MOST_ROUNDS = 600  # of ADMM; a search that needs more is crawling, and the polish takes over
_SMALL = 50  # variables
_MOST_STEPS_IF_SMALL = 2000  # of the polish
_MOST_STEPS_IF_LARGE = 300


class AllPairs(Structure):
    """Correlations as a (d, d) matrix. Its decomposition is a `Factor`."""

    noun: ClassVar[str] = "vector"

    gaps: Pattern | None = None  # pairs with no target, which are completed
    lean: bool = False  # whether `solve` is the only use that is made of the measure

    def solve(self, measure: Measure, target: Reals) -> Solution:
        if self.lean:
            return matrices.matched_leanly(measure, target, self.names)
        return matrices.matched(measure, target)

    def implied(self, measure: Measure, normal: Reals) -> Reals:
        return matrices.implied(measure, normal)

    def validated(self, measure: Measure, normal: Reals) -> Normals:
        if self.gaps is not None:
            normal = unstated.filled(normal, self.gaps)
        return _factored(normal)

    def closest(self, measure: Measure, target: Reals, pairwise: Reals) -> Normals:
        if self.gaps is not None:
            # The search leaves arbitrary values in the gaps.
            normal = _closest_matrix(measure, target, pairwise, ~self.gaps)
            return _factored(unstated.refilled(normal, self.gaps))
        if isinstance(measure, Normal):  # then this is the very problem of `nearest_corr`
            return _factored(nearest(pairwise))
        return _factored(_closest_matrix(measure, target, pairwise, np.ones(target.shape, bool)))

    def stated(self, values: Reals) -> Reals:
        if self.gaps is None:
            return values
        return namespace(values, self.gaps).where(self.gaps, 0, values)

    def place_namer(self) -> Callable[[int], str]:
        return functools.partial(_pair_at, self.names)

    def range_error(self, measure: Measure, target: Any, met: Any) -> ValueError:
        return infeasible.pair_error(measure, self.kind, self.names, target, met)

    def validity_error(self, measure: Measure, trial: Any) -> ValueError:
        normal = np.asarray(trial.normals.corr)
        target = np.asarray(trial.target)
        if self.gaps is not None:
            error = unstated.completion_error(normal, target, np.asarray(self.gaps), self.names)
            if error is not None:
                return error
        return infeasible.matrix_error(normal, target, self.names)

    @property
    def way_out(self) -> str:
        return infeasible.REPAIR

    def require_in_range(self, normal: Reals, met: Flags) -> Reals:
        problem = (
            "have a target correlation outside the range that their marginals can attain. "
            f"`corr_bounds` gives the range, and {self.way_out}"
        )
        return require_pairs(normal, met, self.names, problem)

    @property
    def invalid_message(self) -> str:
        names = listed(self.names, 10)
        if self.gaps is None:
            fault = (
                f"The normal-space correlation matrix R_Z of {names} is not positive "
                "semidefinite: the target is no correlation matrix, or these marginals cannot "
                "have it. Pairs that a dict leaves out are taken as 0, unless `complete=True`."
            )
        else:
            fault = f"No values for the unstated pairs of {names} make the stated ones possible."
        return f"{fault} Build the vector outside `jit` for the details. {self.way_out}"


def _pair_at(names: Names, place: int) -> str:
    row, column = sorted(divmod(place, len(names)))
    return f"for {names[row]!r} and {names[column]!r}"


def _factored(normal: Matrix) -> Normals:
    factor = factorise(normal)
    return Normals(normal, factor.valid, factor)


def _closest_matrix(measure: Measure, target: Matrix, pairwise: Matrix, stated: Pattern) -> Matrix:
    """The valid R_Z whose `stated` correlations are closest to `target`."""
    xp = namespace(pairwise, stated)
    index = np.arange(len(target))
    diagonal = np.eye(len(target), dtype=bool)

    def curve_from(start: Matrix) -> Curve:
        return curve_for_repair(measure, index[:, None], index[None], start, diagonal)

    curve = curve_from(pairwise)
    weight = xp.where(diagonal, FIXED, stated.astype(pairwise.dtype))
    found = closest(curve, target, weight, pairwise, Cone(_project), _MOST_ROUNDS, _TOLERANCE)
    # The projection has exact zeros for eigenvalues. Draws would take the root of any residue.
    normal = correlation_of(_positive_factor(found.projected))

    def polish() -> Matrix:
        # Flat curves also make local minima, so a key's draws depend on this choice of start.
        start = nearest(pairwise)
        most_steps = _MOST_STEPS_IF_SMALL if len(target) <= _SMALL else _MOST_STEPS_IF_LARGE
        best = setup(polished)(curve_from(start), target, start, stated & ~diagonal, most_steps)
        return xp.where(found.converged, normal, best)

    return branch(in_any_batch(xp.logical_not(found.converged)), polish, lambda: normal)


def _positive_factor(matrix: Matrix) -> Matrix:
    """V such that V Vᵀ is `matrix` without its negative eigenvalues."""
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    return vectors * xp.sqrt(xp.maximum(values, 0))


def _project(matrix: Matrix) -> Matrix:
    factor = _positive_factor(matrix)
    return dot(factor, factor.T)
