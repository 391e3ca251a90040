"""Why a series or a field does not exist, in the terms that a vector's errors use."""

from collections.abc import Callable, Hashable

import numpy as np

from jaxpoly._matching.infeasible import (
    InfeasibleCorrelationError,
    UnattainablePair,
    range_error,
    target_and_range,
    worst_first,
)
from jaxpoly._matching.measure import Measure
from jaxpoly._matching.structure import Structure

_MOST_LAGS_KEPT = 1000  # in an error's `pairs`; a field may fail at millions


def lag_error(
    structure: Structure,
    measure: Measure,
    pairs: tuple[np.ndarray, np.ndarray],
    target: np.ndarray,
    met: np.ndarray,
    names_at: Callable[[int], tuple[Hashable, Hashable]],
) -> InfeasibleCorrelationError:
    """For targets beyond their bounds. `names_at` names the pair at a flat position."""
    unmet = np.flatnonzero(~met)
    strongest_first = np.argsort(-abs(target.flat[unmet]), kind="stable")
    kept = unmet[strongest_first[:_MOST_LAGS_KEPT]]
    first, second = (np.broadcast_to(side, target.shape).flat[kept] for side in pairs)
    found = worst_first(measure, first, second, target.flat[kept], lambda k: names_at(kept[k]))
    lags = "a lag" if len(unmet) == 1 else f"{len(unmet):,} lags"
    subject = f"{structure.kind.title()} correlation at {lags}"
    return range_error(subject, found, _line, structure.way_out)


def _line(pair: UnattainablePair) -> str:
    first, second = pair.names
    note = "; a constant has no correlation" if pair.lower == pair.upper else ""
    return f"{first} and {second}: {target_and_range(pair)}{note}"


def invalid_error(
    structure: Structure,
    cause: str,
    least: float,
    advice: str,
    variables: tuple[Hashable, ...] = (),
    miss: float | None = None,
) -> InfeasibleCorrelationError:
    """For a target, or its image in normal space, that has the negative eigenvalue `least`.

    `cause` is `"target"` or `"normal"`. `miss` is roughly the largest change of a repair.
    """
    noun = structure.noun
    if cause == "target":
        opening = f"The target is not the correlation of any {noun}, whatever the marginals: it"
    else:
        opening = (
            f"The target is a valid correlation for a {noun}, and each lag is attainable, but the "
            "normal-space correlation that the marginals need for it"
        )
    message = (
        f"{opening} is not positive semidefinite (least eigenvalue {least:.6g}). {advice}; or "
        f"{structure.way_out}"
    )
    if miss is not None:
        message += f" That misses the target by about {miss:.2g} at the worst lag."
    return InfeasibleCorrelationError(message, cause, variables, least_eigenvalue=least)
