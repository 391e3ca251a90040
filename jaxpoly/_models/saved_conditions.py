"""What conditioning adds to the saved format: conditions, and a large vector's shift."""

import math
from typing import Any

import numpy as np

from jaxpoly._array.array import RandomArray
from jaxpoly._array.chances import subjects_at
from jaxpoly._boxes.conditions import Conditions
from jaxpoly._models.fields import Fields, fields, items, located, number, numbers, wrong
from jaxpoly._tables.affine import Shift
from jaxpoly._vector.condition import require_within_reach


def write_conditions(conditions: Conditions) -> list[Fields]:
    """An open end becomes null, as every infinity does."""
    ends = np.asarray(conditions.ends, np.float64)
    if not (ends[:, 0] <= ends[:, 1]).all():
        raise ValueError("These conditions cannot hold. Give them with `throw=True` to see why.")
    rows = zip(conditions.entries.tolist(), conditions.is_value, ends.tolist(), strict=True)
    return [
        {"entry": entry, "value": low} if is_value else {"entry": entry, "low": low, "high": high}
        for entry, is_value, (low, high) in rows
    ]


def under_saved_conditions(model: RandomArray, value: Any) -> RandomArray:
    """The model, given the conditions that `write_conditions` wrote."""
    factors = model._copula.factor_names
    count = math.prod(model.shape) + len(factors)
    entries, is_value, ends = [], [], []
    for index, condition in enumerate(items(value, "given")):
        with located(f"`given[{index}]`"):
            is_value.append(isinstance(condition, dict) and "value" in condition)
            fields(condition, ("entry", "value") if is_value[-1] else ("entry", "low", "high"))
            entry, least = condition["entry"], entries[-1] + 1 if entries else 0
            if type(entry) is not int or not least <= entry < count:
                raise wrong("entry", f"after the one before it, and below {count:,}", entry)
            entries.append(entry)
            ends.append(
                [number(condition["value"], "value")] * 2 if is_value[-1] else _range(condition)
            )
    subjects = subjects_at(np.array(entries, int), model._places, model._marginals, factors)
    return model._under(Conditions(tuple(subjects), tuple(is_value), np.reshape(ends, (-1, 2))))


def _range(condition: Fields) -> list[float]:
    open_ends = {"low": -np.inf, "high": np.inf}
    return [
        end if condition[key] is None else number(condition[key], key)
        for key, end in open_ends.items()
    ]


def write_shift(shift: Shift) -> Fields:
    """The centre and the spread of each variable's score."""
    centre, spread = (np.asarray(part, np.float64) for part in shift)
    if not np.isfinite([centre, spread]).all():
        raise ValueError("This vector holds NaN. Build it with `throw=True` to see the cause.")
    return {"centre": centre, "spread": spread}


def read_shift(value: Any, d: int) -> Shift:
    """Of `d` variables."""
    saved = fields(value, Shift._fields)
    centre, spread = (numbers(saved[key], key, d) for key in Shift._fields)
    if not ((spread > 0) & (spread < 1 + 1e-5)).all():
        raise wrong("spread", "made of numbers above 0, and at most 1", saved["spread"])
    return require_within_reach(Shift(centre, spread))
