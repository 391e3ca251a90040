"""What the text of one cell is: a number, a limit, a truth value, a date, a gap or a word."""

import re
from functools import lru_cache
from typing import Literal, NamedTuple

Kind = Literal["number", "limit", "truth", "date", "missing", "word"]
DecimalMark = Literal[".", ","]

CURRENCIES = frozenset("$€£¥₹")
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "null", "none", "nil"}
    | {"missing", "\\n", "?", ".", "..", "...", "-", "--", "–", "—"}
)
NOTHING = ("none", "nil")  # missing among numbers, but labels among words
TRUTHS = {"true": 1.0, "false": 0.0}

# Not NFKC, which would turn 10² into 102.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "−–’\u00a0\u2009\u202f", "--'   ", "\0\u200b\u200e\u200f\ufeff"
)
_LONGEST_NUMBER = 400
_NUMBER = re.compile(
    r"""(?P<before>[-+($€£¥₹ ]*)
        (?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)
        (?:[eE](?P<exponent>[-+]?\d{1,4}))?
        (?P<after>[-)%$€£¥₹ ]*)
        (?P<unit>(?:(?<=\ )[^\W\d_]|°)[^\s\d]{0,7})?""",
    re.VERBOSE,
)
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,20}(?:\.[0-9]{1,20})?(?:e[-+]?[0-9]{1,3})?")
_SIGNS = {("", ""): "", ("+", ""): "", ("-", ""): "-", ("", "-"): "-", ("(", ")"): "-"}
_POINT_DIGITS = re.compile(
    r"(?:\d*|(?!0)\d{1,3}([, '])\d{3}(?:\1\d{3})*|(?!0)\d\d?(?:,\d\d)+,\d{3})(?:\.\d*)?"
)
_SWAP_MARKS = str.maketrans(".,", ",.")
_NO_GROUPING = str.maketrans("", "", ", '")

MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|[-+]\d\d:?\d\d))?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|\d{4}[-/]\d\d|\d\d/\d{4}"
    r"|\d{4}[- ]?(?:q[1-4]|[mw]\d\d)"
    rf"|\d\d?[-. ]+{MONTH}(?:[-, ]+\d{{2,4}})?|{MONTH}[- ]\d{{1,4}}(?:,? \d{{4}})?"
)
DATE = re.compile(rf"(?:{_DAY})(?:[T ]{_TIME})?|{_TIME}", re.IGNORECASE)


class StoredNumber(str):
    """A workbook's 1.234 as the text 1234e-3, whose mark cannot be taken for a separator."""

    def __str__(self) -> str:
        return repr(float(self)).removesuffix(".0")


class Number(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma; None where invalid."""

    point: float | None
    comma: float | None
    unit: str

    @property
    def mark(self) -> DecimalMark | None:
        """The decimal mark that this cell proves: 1.5 proves a point, 15 and 1.500 nothing."""
        if self.comma is None:
            return "."
        return "," if self.point is None else None

    @property
    def is_ambiguous(self) -> bool:
        return self.mark is None and self.point != self.comma

    def value(self, preferred: DecimalMark) -> float:
        value = self.point if (self.mark or preferred) == "." else self.comma
        assert value is not None
        return value


def tidy(cell: str) -> str:
    """The cell without surrounding space, and with typographic signs as plain ones."""
    return (cell.replace("\0", "") if cell.isascii() else cell.translate(_TO_ASCII)).strip()


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or is a usual word for a missing value."""
    return tidy(cell).lower() in MISSING


@lru_cache(maxsize=4096)
def parse_number(cell: str) -> Number | None:
    """Read a number as a spreadsheet may show it: `-1,234.5`, `(12)`, `5 %`, `3,20 €`."""
    text = tidy(cell)
    if text.replace(" ", "").replace("-", "", 1) in CURRENCIES and "-" in text:
        return Number(0.0, 0.0, text.strip("- "))  # how accountants write zero
    match = _NUMBER.fullmatch(text) if len(text) <= _LONGEST_NUMBER else None
    if match is None or (match["unit"] and DATE.fullmatch(text)):
        return None
    before, after = match["before"].replace(" ", ""), match["after"].replace(" ", "")
    units = [symbol for symbol in before + after if symbol == "%" or symbol in CURRENCIES]
    units += [match["unit"]] if match["unit"] else []
    unit = units[0] if units else ""
    sign = _SIGNS.get((before.replace(unit, ""), after.replace(unit, "")))
    if sign is None or len(units) > 1:
        return None
    # Shifting the exponent rounds once, so 0.7% is exactly the float 0.007.
    exponent = int(match["exponent"] or 0) - 2 * (unit == "%")

    def read(digits: str) -> float | None:
        plain = digits.translate(_NO_GROUPING)
        if not _POINT_DIGITS.fullmatch(digits) or (match["exponent"] and plain != digits):
            return None
        return float(f"{sign}{plain}e{exponent}")

    point, comma = read(match["digits"]), read(match["digits"].translate(_SWAP_MARKS))
    return None if point is None and comma is None else Number(point, comma, unit)


def kind_of(cell: str) -> Kind:
    """What sort of thing a cell's text holds."""
    if _PLAIN_NUMBER.fullmatch(cell):  # most cells, and far quicker than the general way
        return "number"
    if is_missing(cell):
        return "missing"
    if parse_number(cell) is not None:
        return "number"
    text = tidy(cell)
    if text.startswith(("<", ">", "≤", "≥")) and parse_number(text[1:].removeprefix("=")):
        return "limit"
    if text.lower() in TRUTHS:
        return "truth"
    return "date" if DATE.fullmatch(text) else "word"


def show(cell: str) -> str:
    """The cell as a message quotes it: short, and with control characters spelled out."""
    text = str(cell).strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")
