"""Checking the values that a JSON or TOML parser gives, with messages that say where."""

import reprlib
from collections.abc import Generator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxpoly._errors import suggestion
from jaxpoly._matching.infeasible import InfeasibleCorrelationError

Fields = dict[str, Any]


@contextmanager
def located(where: object) -> Generator[None]:
    """Open the message of any error about a value with `where`."""
    try:
        yield
    except InfeasibleCorrelationError as error:
        error.args = (f"{where}: {error}",)
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{where}: {error}") from error


def fields(value: Any, required: Sequence[str], optional: Sequence[str] = ()) -> Fields:
    """`value`, if it has the required keys and no others but the optional ones."""
    allowed = [*required, *optional]
    if not isinstance(value, dict):
        raise ValueError(f"expected the keys {', '.join(allowed)}; got {reprlib.repr(value)}.")
    for key in value:
        if key not in allowed:
            raise ValueError(
                f"the key {reprlib.repr(key)} does not belong here; the keys are "
                f"{', '.join(allowed)}.{suggestion(key, allowed)}"
            )
    if missing := [f"`{key}`" for key in required if key not in value]:
        raise ValueError(f"{' and '.join(missing)} must be given.")
    return value


def wrong(name: str, expected: str, value: Any) -> ValueError:
    """The error for a key whose value is not what is `expected`."""
    return ValueError(f"`{name}` must be {expected}; got {reprlib.repr(value)}.")


def text(value: Any, name: str) -> str:
    """`value`, if it is text."""
    if not isinstance(value, str):
        raise wrong(name, "text in quotation marks", value)
    return value


def choice(value: Any, name: str, choices: Sequence[str]) -> str:
    """`value`, if it is one of the choices."""
    if text(value, name) not in choices:
        problem = wrong(name, f"one of {', '.join(choices)}", value)
        raise ValueError(f"{problem}{suggestion(value, choices)}")
    return value


def flag(value: Any, name: str) -> bool:
    """`value`, if it is true or false."""
    if not isinstance(value, bool):
        raise wrong(name, "true or false", value)
    return value


def items(value: Any, name: str, length: int | None = None) -> list[Any]:
    """`value`, if it is a list, of this length where one is given."""
    if not isinstance(value, list) or length not in (None, len(value)):
        raise wrong(name, "a list" if length is None else f"a list of length {length}", value)
    return value


def number(value: Any, name: str) -> float:
    """`value` as a float, if it is a number."""
    if type(value) not in (int, float):  # not `isinstance`: true is no number
        raise wrong(name, "a number, without quotation marks", value)
    return float(value)


def numbers(value: Any, name: str, length: int | None = None) -> np.ndarray:
    """`value` as a float64 array, if it is a list of numbers."""
    if not set(map(type, items(value, name, length))) <= {int, float}:
        stray = next(entry for entry in value if type(entry) not in (int, float))
        raise wrong(name, "a list of numbers only", stray)
    return np.array(value, dtype=np.float64)
