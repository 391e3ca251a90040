"""One face for foreign distributions, and a safe way to probe their functions."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]

AFFORDABLE = 20_000  # values of a density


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
    quick_cdf: bool = True
    quick_ppf: bool = True
    budget: int = AFFORDABLE
    kinks: np.ndarray | None = None
    listed: tuple[np.ndarray, np.ndarray] | None = None  # values and masses, if given so


def certain(name: str, value: float) -> Law:
    """A law with no spread."""
    return Law(name, np.full(2, value), True, unknown, listed=(np.full(1, value), np.ones(1)))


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

    match: Callable[[str], bool] = frozenset().__contains__


@contextlib.contextmanager
def probing() -> Iterator[None]:
    """Mute this thread's warnings: we probe far into the tails, and check every answer.

    `warnings.catch_warnings` would mute all threads, and can leave them muted for good.
    """
    pattern = _ThreadPattern()
    pattern.match = bool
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
