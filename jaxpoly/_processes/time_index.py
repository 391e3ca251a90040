"""Checking that a table's rows are evenly spaced in time, where the table says when they are."""

import contextlib
import datetime
import importlib
import itertools
import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxpoly._labels import row_index

_DATE = re.compile(r"(\d{1,4})[-/.](\d\d?)(?:[-/.](\d{1,4}))?(?:[ T](\d\d?:[\d:.]+)Z?)?")
_WITH_OFFSET = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:[\d:.]+[-+]\d\d(?::?\d\d)?")


def without_time(columns: dict[Hashable, Any]) -> dict[Hashable, Any]:
    """The columns but for those of dates. They, or else the row labels, must be evenly spaced."""
    dated = [name for name, column in columns.items() if are_dates(column)]
    for name in dated:
        require_even(columns[name], f"Column {name!r}")
    first = next(iter(columns.values()))
    if not dated and (index := row_index(first)) is not None:
        require_even(index, "The table's index")
    return {name: column for name, column in columns.items() if name not in dated}


def are_dates(column: Any) -> bool:
    """Whether a column holds dates or times, and not plain numbers."""
    return bool(_clocks(column, numbers=False))


def require_even(times: Any, what: str) -> None:
    """Refuse times that run backward, repeat or have gaps."""
    clocks = _clocks(times, numbers=True)
    if not clocks or len(clocks[0]) < 2:
        return
    backward = ~(np.diff(clocks[0]) > 0 * np.diff(clocks[0]))
    if backward.any():
        shown, at = _as_shown(times), backward.argmax()
        raise ValueError(
            f"{what} is not in time order: {_said(shown[at])} is followed by "
            f"{_said(shown[at + 1])}, at row {at + 1:,}. Sort the rows by time, with one for each."
        )
    uneven = min(map(_uneven, clocks), key=np.sum)
    # A frequency vouches for steps that only a calendar can see, such as business days.
    if uneven.any() and (getattr(times, "freq", None) is None or hasattr(times, "to_timestamp")):
        shown, at = _as_shown(times), uneven.argmax()
        raise ValueError(
            f"{what} is uneven: its first gap is between {_said(shown[at])} and "
            f"{_said(shown[at + 1])}, at row {at + 1:,}. Put in the rows that are missing, with no "
            'values (in pandas, `asfreq("D")`); or leave the times out to take each row as a step.'
        )


def _clocks(times: Any, *, numbers: bool) -> list[np.ndarray]:
    """The times as read in each way in which they may be even; none if they are not times."""
    if zoned := _universal_and_local(times):
        universal, local = zoned
        return [universal, *_clocks(local, numbers=False)]
    if str(getattr(times, "dtype", "")).startswith("period"):
        return [np.asarray(times.astype("int64"))]
    array = np.asarray(times) if np.ndim(times) == 1 else np.empty(0)
    if array.dtype.kind in "OUT" and len(array):
        array = _as_dates(array)
    if array.dtype.kind == "M":
        return [array, array.astype("M8[M]"), array.astype("M8[Y]")]
    return [array] if array.dtype.kind == "m" or (numbers and array.dtype.kind in "iuf") else []


def _universal_and_local(times: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Times that have a zone, by both clocks: hours are even in UTC, and days on the wall."""
    dtype = getattr(times, "dtype", None)
    if getattr(dtype, "tz", None):  # pandas
        dated = getattr(times, "dt", times)
        return np.asarray(dated.tz_convert(None)), np.asarray(dated.tz_localize(None))
    if getattr(dtype, "time_zone", None):  # polars
        return np.asarray(times), np.asarray(times.dt.replace_time_zone(None))
    if getattr(getattr(times, "type", None), "tz", None):  # Arrow
        local = importlib.import_module("pyarrow.compute").local_timestamp(times)
        return np.asarray(times), np.asarray(local)
    cells = np.asarray(times) if np.ndim(times) == 1 else ()
    moments = list(itertools.takewhile(bool, map(_with_zone, cells)))
    if not moments or len(moments) < len(cells):
        return None
    local = np.array([moment.replace(tzinfo=None) for moment in moments], "M8[us]")
    return local - np.array([moment.utcoffset() for moment in moments], "m8[us]"), local


def _with_zone(cell: Any) -> Any:
    """The cell as a `datetime` that has a zone, or else None."""
    if isinstance(cell, str) and _WITH_OFFSET.fullmatch(cell.strip()):
        with contextlib.suppress(ValueError):
            return datetime.datetime.fromisoformat(cell.strip())
    return cell if isinstance(cell, datetime.datetime) and cell.tzinfo else None


def _as_shown(times: Any) -> np.ndarray:
    zoned = _universal_and_local(times)
    return zoned[1] if zoned else np.asarray(times)


def _as_dates(cells: np.ndarray) -> np.ndarray:
    """Of day-first and month-first, the reading that steps back least and has the fewest gaps."""
    if all(isinstance(cell, datetime.date) for cell in cells):
        return np.array([cell.isoformat()[:26].partition("+")[0] for cell in cells], "M8")
    found = list(itertools.takewhile(bool, map(_matched, cells)))
    if len(found) < len(cells):
        return cells
    parts, readings = [match.groups() for match in found if match], []
    for year, month, day in [(0, 1, 2)] if len(parts[0][0]) == 4 else [(2, 0, 1), (2, 1, 0)]:
        with contextlib.suppress(ValueError):
            readings.append(np.array([_iso(x[year], x[month], x[day], x[3]) for x in parts], "M8"))

    def faults(dates: np.ndarray) -> tuple[int, int]:
        steps = np.diff(dates).astype(float)
        return int(np.sum(steps <= 0)), len(np.unique(steps))

    return min(readings, key=faults, default=cells)


def _matched(cell: Any) -> re.Match[str] | None:
    is_text = isinstance(cell, str) and not re.fullmatch(r"\s*\d+\.\d+\s*", cell)  # not 2024.5
    return _DATE.fullmatch(cell.strip()) if is_text else None


def _iso(year: str | None, month: str, day: str | None, time: str | None) -> str:
    if year is None or len(year) != 4:
        raise ValueError("no year")
    clock = f"T{'0' * (time[1] == ':')}{time}" if time else ""
    return f"{year}-{month:0>2}-{day or '1':0>2}{clock}"


def _uneven(clock: np.ndarray) -> np.ndarray:
    steps = np.diff(clock).astype(float)
    usual = np.sort(steps)[(len(steps) - 1) // 2]
    # Decimal years, and months in such years, are even only to their last digit.
    return ~(abs(steps - usual) <= usual * (0.1 if clock.dtype.kind == "f" else 1e-3)) | (
        usual <= 0
    )


def _said(time: Any) -> str:
    return re.sub(r"[T ]00:00(:00(\.0+)?)?$", "", str(time))
