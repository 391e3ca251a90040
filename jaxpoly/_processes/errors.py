"""Why a series or a field does not exist, in the terms that a vector's errors use."""

from collections.abc import Callable, Hashable

import numpy as np

from jaxpoly._matching.infeasible import InfeasibleCorrelationError, UnattainablePair
from jaxpoly._matching.measure import Measure

_LISTED, _KEPT = 5, 1000


def way_out(thing: str) -> str:
    return f"`repair=True` builds the closest {thing} that exists."


def no_gradient(thing: str) -> str:
    return (
        f"The target correlation of the {thing} had to be repaired, and a repair cannot be "
        "differentiated. Use a target that can be met, or give the normals' own correlation with "
        'kind="normal".'
    )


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
    wanted, (lower, upper) = target.flat[places], measure.bounds(first, second)
    found = tuple(
        UnattainablePair(names_at(int(places[k])), *(float(a[k]) for a in (wanted, lower, upper)))
        for k in np.argsort(-np.maximum(lower - wanted, wanted - upper), kind="stable")
    )
    lines = [
        f"  {pair.names[0]} and {pair.names[1]}: target {pair.target:.7g}, "
        f"attainable range [{pair.lower + 0:.6f}, {pair.upper:.6f}]"
        + "; a constant has no correlation"
        * (pair.lower == pair.upper)
        for pair in found[:_LISTED]
    ]
    message = (
        f"The target {kind.title()} correlation at {'a lag' if count == 1 else f'{count:,} lags'} "
        f"is outside what the marginals can attain{f'; the worst {_LISTED}' * (count > _LISTED)}:\n"
        + "\n".join(lines)
        + f"\nChoose a target in the range, or another `kind`; or {way_out(thing)}"
    )
    worst = tuple(dict.fromkeys(name for pair in found[:_LISTED] for name in pair.names))
    return InfeasibleCorrelationError(message, "pair", worst, found)


def invalid_error(
    cause: str, thing: str, least: float, advice: str, variables: tuple[Hashable, ...] = ()
) -> InfeasibleCorrelationError:
    """For a target, or its image in normal space, that has the negative eigenvalue `least`."""
    opening = {
        "target": f"The target is not the correlation of any {thing}, whatever the marginals: it",
        "normal": f"The target is a valid correlation for a {thing}, and each lag is attainable, "
        "but the normal-space correlation that the marginals need for it",
    }[cause]
    message = (
        f"{opening} is not positive semidefinite (least eigenvalue {least:.6g}). {advice}; or "
        f"{way_out(thing)}"
    )
    return InfeasibleCorrelationError(message, cause, variables, least_eigenvalue=least)
