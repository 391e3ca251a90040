"""What `failure_probability` returns, and how it prints."""

from collections.abc import Hashable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxpoly._labels import Names
from jaxpoly._numerics.precision import if_concrete

_PRINTED_VARIABLES, _PRINTED_POINTS = 12, 4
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
        return if_concrete(_table, self, otherwise="FailureProbability(…)")


def _table(found: FailureProbability) -> str:
    mean, shares = float(found.mean), np.ravel(found.importances)
    digits = 4 + int(-np.log10(max(1 - mean, 1e-12)))  # near 1, the last ones are what matters
    lines = [
        f"P(g ≤ 0) = {mean:.{digits}g} ± {float(found.stderr):.2g}",
        f"by {found.method}, from {found.calls:,} calls of g",
    ]
    if np.isnan(shares).all():
        return "\n".join(lines)
    betas = np.asarray(found.betas)[:_PRINTED_POINTS]
    points = np.reshape(found.design_points, (-1, len(shares)))[:_PRINTED_POINTS]
    shown = np.sort(np.argsort(-shares, kind="stable")[:_PRINTED_VARIABLES])
    rows = [["variable", "importance", *(f"design point {k}" for k in range(len(points)))]]
    rows += [
        [str(found.names[i]), f"{shares[i]:.1%}", *(f"{x:.5g}" for x in points[:, i])]
        for i in shown
    ]
    if len(points):
        rows.append(["β", "", *(f"{beta:.3f}" for beta in betas)])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines += [
        "",
        *("  ".join([name.ljust(first), *map(str.rjust, row, widths)]) for name, *row in rows),
    ]
    hidden = {"variables": len(shares) - len(shown), "design points": len(found.betas) - len(betas)}
    if more := " and ".join(f"{count:,} more {what}" for what, count in hidden.items() if count):
        lines.append(f"… and {more}")
    if len(betas) and 0 < mean < 1 and not _is_first_order(mean, np.asarray(found.betas, float)):
        lines.append(
            "β is no guide to this probability, since the surface is far from flat: "
            f"-Φ⁻¹(P) = {-special.ndtri(mean):.3f}"
        )
    return "\n".join(lines)


def _is_first_order(mean: float, betas: np.ndarray) -> bool:
    """Whether the probability is roughly that of the nearest point's plane, or of all of them."""
    beyond, planes = (1 - mean if betas[0] < 0 else mean), special.ndtr(-abs(betas))
    return planes[0] / _FAR < beyond < min(planes.sum() * _FAR, 1 - (1 - planes[0]) / _FAR)
