"""What `failure_probability` returns, and how it prints."""

from collections.abc import Hashable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxpoly._labels import Names
from jaxpoly._numerics.precision import if_concrete

_PRINTED_VARIABLES = 12
_PRINTED_POINTS = 4
_FAR = 10  # a ratio of probabilities


class FailureProbability(eqx.Module):
    """What `failure_probability` returns. It prints as a short table.

    Attributes:
        mean: The estimate of P(g(x) ≤ 0).
        stderr: Its standard error. If no failure was found, a rough bound on the probability.
        beta: The distance of the nearest design point from the origin of the independent normals,
            negative if the origin itself fails. NaN if there is none, as when `g` has no gradient.
        design_points: The most likely points of the surface g(x) = 0, each a draw, nearest first.
        betas: The signed distance of each.
        importances: Each variable's share in the failure, shaped as a draw: the squared slope of
            the failure surface in its normal score. They sum to 1; one that `g` ignores has 0.
        names: The place of each entry of a draw, flattened: in a vector, the variables' names.
        method: `"importance sampling"`, `"subset simulation, then importance sampling"`,
            `"subset simulation"` or `"Monte Carlo"`.
        calls: How many vectors `g` was evaluated at, with or without its gradient.

    Example:
        >>> import jaxpoly as jp
        >>> from scipy import stats
        >>> rv = jp.RandomVector({"strength": stats.norm(50, 3), "load": stats.norm(25, 4)})
        >>> found = rv.failure_probability(lambda x: x[0] - x[1], 0)
        >>> print(f"{found.design_point()['load']:.1f} {found.importance['load']:.2f}")
        41.0 0.64
    """

    mean: Float[Array, ""]
    stderr: Float[Array, ""]
    beta: Float[Array, ""]
    design_points: Float[Array, "points ..."]
    betas: Float[Array, " points"]
    importances: Float[Array, "..."]
    names: Names = eqx.field(static=True)
    method: str = eqx.field(static=True)
    calls: int = eqx.field(static=True)

    @property
    def importance(self) -> dict[Hashable, float]:
        """`importances`, by name."""
        return dict(zip(self.names, self.importances.ravel().tolist(), strict=True))

    def design_point(self, index: int = 0) -> dict[Hashable, float]:
        """A row of `design_points`, by name; by default the nearest."""
        if not -len(self.betas) <= index < len(self.betas):
            raise IndexError(
                f"There is no design point {index}: {len(self.betas)} were found. The search for "
                "them needs continuous variables and a `g` that JAX can differentiate."
            )
        return dict(zip(self.names, self.design_points[index].ravel().tolist(), strict=True))

    def __repr__(self) -> str:
        return if_concrete(_printed, self, otherwise="FailureProbability(…)")


def _printed(found: FailureProbability) -> str:
    mean = float(found.mean)
    leading_nines = int(-np.log10(max(1 - mean, 1e-12)))  # the digits after them are what matters
    lines = [
        f"P(g ≤ 0) = {mean:.{4 + leading_nines}g} ± {float(found.stderr):.2g}",
        f"by {found.method}, from {found.calls:,} calls of g",
    ]
    if np.isnan(np.asarray(found.importances)).all():
        return "\n".join(lines)

    lines += ["", *_aligned(_cells(found))]
    hidden = {
        "variables": found.importances.size - _PRINTED_VARIABLES,
        "design points": len(found.betas) - _PRINTED_POINTS,
    }
    if more := [f"{count:,} more {what}" for what, count in hidden.items() if count > 0]:
        lines.append("… and " + " and ".join(more))
    betas = np.asarray(found.betas, float)
    if len(betas) and 0 < mean < 1 and not _is_first_order(mean, betas):
        lines.append(
            "β is no guide to this probability, since the surface is far from flat: "
            f"-Φ⁻¹(P) = {-special.ndtri(mean):.3f}"
        )
    return "\n".join(lines)


def _cells(found: FailureProbability) -> list[list[str]]:
    """A row for each of the most important variables, and a column for each nearest point."""
    shares = np.ravel(found.importances)
    betas = np.asarray(found.betas)[:_PRINTED_POINTS]
    points = np.reshape(found.design_points, (-1, len(shares)))[:_PRINTED_POINTS]
    most_important = np.argsort(-shares, kind="stable")[:_PRINTED_VARIABLES]

    rows = [["variable", "importance", *(f"design point {k}" for k in range(len(points)))]]
    for i in np.sort(most_important):
        rows.append([str(found.names[i]), f"{shares[i]:.1%}", *(f"{x:.5g}" for x in points[:, i])])
    if len(points):
        rows.append(["β", "", *(f"{beta:.3f}" for beta in betas)])
    return rows


def _aligned(rows: list[list[str]]) -> list[str]:
    """With the names to the left, and the numbers to the right."""
    name_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join([name.ljust(name_width), *map(str.rjust, numbers, widths)])
        for name, *numbers in rows
    ]


def _is_first_order(mean: float, betas: np.ndarray) -> bool:
    """Whether the probability is roughly that of the nearest point's plane, or of all of them."""
    beyond_surface = 1 - mean if betas[0] < 0 else mean
    beyond_planes = special.ndtr(-abs(betas))
    nearest = beyond_planes[0]
    least = nearest / _FAR
    most = min(beyond_planes.sum() * _FAR, 1 - (1 - nearest) / _FAR)
    return least < beyond_surface < most
