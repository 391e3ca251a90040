"""Completion by formula, for a chordal pattern such as a tree or a band.

A variable's partners are those with which it has a stated correlation.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Float

from jaxpoly._matrices.completion.result import Completion, Pattern
from jaxpoly._matrices.factor import tolerance
from jaxpoly._numerics.arrays import Matrix

_RIDGE = 1e-12


def chordal_order(stated: Pattern) -> list[int] | None:
    """An order in which each variable's earlier partners are all paired with one another.

    If there is one, always taking the variable with most such partners finds it (Tarjan and
    Yannakakis, 1984).
    """
    order = []
    earlier_partners = np.zeros(len(stated))
    for _ in range(len(stated)):
        new = int(earlier_partners.argmax())
        partners = np.array(order, int)[stated[new, order]]
        if len(partners) > 0 and not stated[partners[-1], partners].all():
            return None
        order.append(new)
        earlier_partners += stated[new]
        earlier_partners[new] = -np.inf  # never taken again
    return order


def by_regression(matrix: Matrix, stated: Pattern, order: list[int]) -> Completion:
    """Each variable depends on the earlier ones only through its partners among them."""
    result = np.where(stated, matrix, 0)
    blame = np.zeros(len(matrix))
    for count, new in enumerate(order):
        earlier = np.array(order[:count], int)
        partners = earlier[stated[new, earlier]]
        others = earlier[~stated[new, earlier]]
        clique = np.r_[partners, new]
        block = result[np.ix_(clique, clique)]
        try:
            slopes = _slopes(block)
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(block)
            if values[0] < -tolerance(matrix):
                blame[clique] = vectors[:, 0] ** 2
                return Completion(result, found=np.False_, impossible=np.True_, blame=blame)
            slopes = _ridge_slopes(block, ridge=_RIDGE - 2 * min(float(values[0]), 0.0))
        result[new, others] = result[others, new] = slopes @ result[np.ix_(partners, others)]
    return Completion(result, found=np.True_, impossible=np.False_, blame=blame)


def _slopes(block: np.ndarray) -> Float[np.ndarray, " partners"]:
    """Of the regression of the last variable on the others."""
    lower = scipy.linalg.cholesky(block, lower=True, check_finite=False)
    return scipy.linalg.solve_triangular(lower[:-1, :-1].T, lower[-1, :-1])


def _ridge_slopes(block: np.ndarray, ridge: float) -> Float[np.ndarray, " partners"]:
    """The same for a singular block."""
    among_partners = block[:-1, :-1] + ridge * np.eye(len(block) - 1)
    return np.linalg.solve(among_partners, block[-1, :-1])
