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

_KEPT = 1000


def way_out(thing: str) -> str:
    return f"`repair=True` builds the closest {thing} that exists."


def lag_error(
    measure: Measure,
    kind: str,
    thing: str,
    pairs: tuple[np.ndarray, np.ndarray],
    target: np.ndarray,
    met: np.ndarray,
    names_at: Callable[[int], tuple[Hashable, Hashable]],
) -> InfeasibleCorrelationError:
    """For targets beyond their bounds. `names_at` names the pair at a flat position."""
    places = np.flatnonzero(~met)
    count = len(places)
    places = places[np.argsort(-abs(target.flat[places]), kind="stable")[:_KEPT]]
    first, second = (np.broadcast_to(side, target.shape).flat[places] for side in pairs)
    found = worst_first(measure, first, second, target.flat[places], lambda k: names_at(places[k]))

    def line(pair: UnattainablePair) -> str:
        note = "; a constant has no correlation" * (pair.lower == pair.upper)
        return f"{pair.names[0]} and {pair.names[1]}: {target_and_range(pair)}{note}"

    lags = "a lag" if count == 1 else f"{count:,} lags"
    return range_error(f"{kind.title()} correlation at {lags}", found, line, way_out(thing))


def invalid_error(
    cause: str,
    thing: str,
    least: float,
    advice: str,
    variables: tuple[Hashable, ...] = (),
    miss: float | None = None,
) -> InfeasibleCorrelationError:
    """For a target, or its image in normal space, that has the negative eigenvalue `least`.

    `miss` is roughly the largest change that a repair would make.
    """
    opening = {
        "target": f"The target is not the correlation of any {thing}, whatever the marginals: it",
        "normal": f"The target is a valid correlation for a {thing}, and each lag is attainable, "
        "but the normal-space correlation that the marginals need for it",
    }[cause]
    message = (
        f"{opening} is not positive semidefinite (least eigenvalue {least:.6g}). {advice}; or "
        f"{way_out(thing)}"
    )
    if miss is not None:
        message += f" That misses the target by about {miss:.2g} at the worst lag."
    return InfeasibleCorrelationError(message, cause, variables, least_eigenvalue=least)
