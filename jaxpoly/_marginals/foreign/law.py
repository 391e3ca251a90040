"""One face for foreign distributions, and a safe way to probe their functions."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]

AFFORDABLE = 20_000  # values of a density
LEAST_EXPONENT = -1008
LEAST_STEP = 2.0**LEAST_EXPONENT  # stands for the step from 0 to the next float; not subnormal


def unknown(x: np.ndarray) -> np.ndarray:
    """Stands for a function that a law lacks."""
    return np.full(x.shape, np.nan)


class Law(NamedTuple):
    """A distribution before its `loc` and `scale` are applied. Its functions never raise."""

    name: str
    support: np.ndarray
    discrete: bool
    log_density: Function
    cdf: Function = unknown
    sf: Function = unknown
    ppf: Function = unknown
    isf: Function = unknown
    loc: float = 0.0
    scale: float = 1.0
    identity: Hashable | None = None  # of one of SciPy's own families, with its shapes
    quick_cdf: bool = True  # whether it has a `cdf` of its own, cheap enough to search on
    quick_ppf: bool = True
    budget: int = AFFORDABLE  # how many values of the density may be asked for
    kinks: np.ndarray | None = None
    listed: tuple[np.ndarray, np.ndarray] | None = None  # values and masses, if given so

    @property
    def is_stock(self) -> bool:
        """Whether this is one of SciPy's own families, which have no point mass and no gap."""
        return self.identity is not None

    @property
    def has_only_quantiles(self) -> bool:
        """Whether a user has defined it by its quantile function alone."""
        return self.quick_ppf and not self.quick_cdf and not self.is_stock


def certain(name: str, value: float) -> Law:
    """A law with no spread."""
    listed = (np.full(1, value), np.ones(1))
    return Law(name, np.full(2, value), discrete=True, log_density=unknown, listed=listed)


def tolerant(function: Callable[[np.ndarray], Any]) -> Function:
    """`function`, with NaN for each argument at which it fails."""

    def call(x: np.ndarray) -> np.ndarray:
        x = np.asarray(x, float)
        try:
            return np.asarray(function(x), float) if x.size else x
        except RecursionError:  # SciPy's defaults call each other, whatever the argument
            return unknown(x)
        except (ArithmeticError, ValueError, RuntimeError, Warning):
            if x.size == 1:
                return unknown(x)
            halves = [call(half) for half in np.array_split(x.ravel(), 2)]
            return np.concatenate(halves).reshape(x.shape)

    return call


class _ThreadPattern(threading.local):
    """A warning filter's message pattern, which matches only in threads that set `match`."""

    match: Callable[[str], bool] = frozenset().__contains__  # false of every message


@contextlib.contextmanager
def probing() -> Iterator[None]:
    """Mute this thread's warnings: we probe far into the tails, and check every answer.

    `warnings.catch_warnings` would mute all threads, and can leave them muted for good.
    """
    pattern = _ThreadPattern()
    pattern.match = bool  # true of every message that is not empty
    filters: Any = warnings.filters
    entry = ("ignore", pattern, Warning, None, 0)
    filters.insert(0, entry)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        del pattern.match  # for any copy of the filters that another thread has made
        with contextlib.suppress(ValueError):
            filters.remove(entry)
