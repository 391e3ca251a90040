"""A piecewise map in the saved format, whose terms stay fixed whatever becomes of `Table`."""

from typing import Any

import numpy as np

from jaxpoly._models.fields import Fields, fields, flag, items, located, number, numbers
from jaxpoly._tables.assemble import assemble
from jaxpoly._tables.table import NO_ENDS, REACH, Ends, Table, columns_of

_TAILS = ("lower_tail", "upper_tail")
_TAIL_KEYS = ("z", "anchor", "scale")
_KEYS = ("low", "high", "monotone", "point_masses", "lattice_origin", *_TAILS, "pieces")
_PIECE_KEYS = ("start", "inverse_width", "coefficients")
_TERMS = 6


def write_map(table: Table) -> Fields:
    """A marginal's table: its bounds, its tails and its pieces."""
    if not np.isfinite(table.pieces).all() or not np.isfinite(table.ends).all():
        raise ValueError("its map holds NaN or infinite values. Build it from valid parameters.")
    tails = {
        key: None if tail == absent else dict(zip(_TAIL_KEYS, tail, strict=True))
        for key, tail, absent in zip(_TAILS, _sides(table.ends), _sides(NO_ENDS), strict=True)
    }
    return {
        "low": float(table.support[0]),
        "high": float(table.support[1]),
        "monotone": not table.may_turn,
        "point_masses": bool(table.has_atoms),
        "lattice_origin": float(table.lattice[1]) if table.lattice[0] > 0 else None,
        **tails,
        "pieces": dict(zip(_PIECE_KEYS, columns_of(table), strict=True)),
    }


def read_map(value: Any) -> Table:
    """The table that `write_map` wrote, checked."""
    saved = fields(value, _KEYS)
    low = -np.inf if saved["low"] is None else number(saved["low"], "low")
    high = np.inf if saved["high"] is None else number(saved["high"], "high")
    if low > high:
        raise ValueError(f"`low`, {low}, is above `high`, {high}.")
    sides = _sides(NO_ENDS)
    for side, key in enumerate(_TAILS):
        if saved[key] is not None:
            with located(f"`{key}`"):
                tail = fields(saved[key], _TAIL_KEYS)
                sides[side] = [number(tail[name], name) for name in _TAIL_KEYS]
    origin = saved["lattice_origin"]
    with located("`pieces`"):
        rows = _read_pieces(saved["pieces"])
    with np.errstate(all="ignore"):
        return assemble(
            rows,
            Ends(*np.transpose(sides)),
            np.array([low, high]),
            has_atoms=flag(saved["point_masses"], "point_masses"),
            origin=None if origin is None else number(origin, "lattice_origin"),
            may_turn=not flag(saved["monotone"], "monotone"),
        )


def _sides(ends: Ends) -> list[list[float]]:
    return np.transpose([ends.switch, ends.anchor, ends.scale]).tolist()


def _read_pieces(value: Any) -> np.ndarray:
    saved = fields(value, _PIECE_KEYS)
    start = numbers(saved["start"], "start")
    if not len(start) or (np.diff(start) < 0).any() or start[-1] > REACH:
        raise ValueError(f"`start` must hold one or more rising numbers, up to {REACH:g}.")
    inverse_width = numbers(saved["inverse_width"], "inverse_width", len(start))
    if (inverse_width < 0).any():
        raise ValueError("`inverse_width` must not be negative.")
    rows = items(saved["coefficients"], "coefficients", len(start))
    coefficients = [numbers(row, "coefficients", _TERMS) for row in rows]
    return np.column_stack([start, inverse_width, coefficients])
