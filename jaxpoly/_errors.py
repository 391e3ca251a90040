"""Warnings, hints, and the error for a missing extra. Imports nothing heavy."""

import contextlib
import contextvars
import difflib
import importlib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from types import ModuleType
from typing import Any

_OWN_FRAMES = ("jaxpoly.", "equinox.", "contextlib")
_SUBJECT = contextvars.ContextVar("subject", default="")


class JaxpolyWarning(UserWarning):
    """The result is usable but is not quite what was asked for; the message says how.

    Example:
        >>> import warnings, jaxpoly as jp
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jp.JaxpolyWarning)  # accept no compromise
    """


def warn(message: str) -> None:
    """Issue a `JaxpolyWarning` that points at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OWN_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(_SUBJECT.get() + message, JaxpolyWarning, stacklevel=level)


@contextlib.contextmanager
def warnings_about(subject: str) -> Iterator[None]:
    """Open each of this thread's warnings with `subject`."""
    token = _SUBJECT.set(f"{_SUBJECT.get()}{subject}: ")
    try:
        yield
    finally:
        _SUBJECT.reset(token)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}, from the extra jaxpoly[{extra}]. Install it with "
            f'`pip install ".[{extra}]"` in a clone of jaxpoly, or `pip install {package}`.'
        ) from error


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence that names the nearest valid word, if one is near."""
    by_lower = {str(name).lower(): name for name in known}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower, n=1, cutoff=0.5)
    return f" Did you mean {by_lower[nearest[0]]!r}?" if nearest else ""


def listed(items: Iterable[object], most: int = 6, show: Callable[[Any], str] = repr) -> str:
    """The first few items, and how many more there are."""
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(show, items[:most])) + more
