"""Numbers such as -999 that stand for a missing value, in a file or in memory."""

import re

import numpy as np

from jaxpoly._errors import warn

# 99, 999.9, 9998, 8888 and the like, and the largest integers of 16 and 32 bits.
_CUSTOMARY = re.compile(r"9+(?:\.9+|[5-8])?|7{2,}|8{2,}|3276[78]|6553[56]|214748364[78]")
_MOST_CODES = 3  # at each end, as in 97 "refused", 98 "does not know", 99 "not asked"
_FILL_VALUE = 1e15


def warn_of_missing_codes(values: np.ndarray, what: str) -> None:
    """Warn if `values` seem to hold a code for "missing". `what` is such as "Column 'a'"."""
    if codes := missing_codes(values):
        spelled = ",".join(f"{code!r}".removesuffix(".0") for code in codes)
        warn(
            f"{what} has {spelled} in {np.isin(values, codes).sum():,} of {len(values):,} rows, "
            "far from all other values. If that is a code for a missing value, replace it by NaN; "
            f"for a file, give `--missing {spelled}`, or `missing = [{spelled}]` in a model."
        )


def missing_codes(values: np.ndarray) -> list[float]:
    """The values at either end that lie too far from the others to be measurements."""
    distinct, counts = np.unique(values[np.isfinite(values)].astype(float), return_counts=True)
    codes: list[float] = []
    # First the low end, then the high one. Codes at the far end must not stretch the range.
    for _ in range(2):
        for size in range(min(_MOST_CODES, len(distinct) - 1), 0, -1):
            ends = zip(distinct[:size].tolist(), counts[:size].tolist(), strict=True)
            others = distinct[size:]
            far_end = sum(abs(x) > 99 and _is_customary(x) for x in others[1:][-_MOST_CODES:])
            if all(_is_code(*end, others[: len(others) - far_end]) for end in ends):
                codes += distinct[:size].tolist()
                distinct, counts = others, counts[size:]
                break
        distinct, counts = distinct[::-1], counts[::-1]
    return sorted(codes)


def _is_customary(value: float) -> bool:
    return bool(_CUSTOMARY.fullmatch(f"{abs(value):.10g}" if value % 1 == 0 else f"{abs(value):g}"))


def _is_code(value: float, count: int, others: np.ndarray) -> bool:
    """Whether `value` is a code, beside the sorted `others`, of which the first is the nearest."""
    gap = abs(float(others[0]) - value)
    spread = abs(float(others[-1]) - float(others[0]))
    is_only_negative = value < 0 <= others[0] <= others[-1]
    if value == -1:
        return is_only_negative and count > 1 and others[-1] > 20
    if _is_customary(value) and (abs(value) >= 77 or value <= -9):
        if is_only_negative:
            return count > 1 or value <= -99
        # A single one needs more evidence: it may be the largest of a long tail.
        margin_if_single = 5 if 0 < value < 999 else 2
        margin = 1 if count > 1 else margin_if_single
        return spread > 0 and gap > margin * spread and count + len(others) > 3
    # A true mass lies at 0, or at a cap, which is a round number.
    is_cap = 0 <= value < _FILL_VALUE and value == float(f"{value:.1e}")
    return count > 1 and not is_cap and len(others) > 3 and gap > 10 * spread
