"""Variable names in files: keeping them text, and finding them however they are typed."""

import re
import unicodedata
from collections.abc import Iterable

from jaxpoly._errors import listed, suggestion
from jaxpoly._files.cells import MONTH, NOTHING, kind_of, show

# Spreadsheets make dates of more than the readers here do: 1-2, 3/4, MAR1, SEPT2.
_AS_DATE = re.compile(rf"\d+(?:[-/]\d+)+|\d*[-/ ]?{MONTH}[-/ ]?\d+|\d+[-/ ]?{MONTH}", re.I)


def escape_name(name: str) -> str:
    """Prefix an apostrophe where a spreadsheet would see a formula or a value."""
    return "'" + name if _needs_escape(name) else name


def escape_label(label: str) -> str:
    """As `escape_name`, but a word for a missing value stays as it is."""
    return label if label.lower() in NOTHING else escape_name(label)


def name_in(cell: str) -> str:
    """The name that a header cell holds; undoes `escape_name`."""
    text = str(cell).lstrip()
    if text.startswith("'") and _needs_escape(text):
        return text[1:]
    return text.strip("\ufeff\u200b\0").strip()


def _needs_escape(name: str) -> bool:
    # Looking past apostrophes makes the escape reversible for names that begin with one.
    bare = name.lstrip("'")
    is_value = kind_of(bare) != "word" or _AS_DATE.fullmatch(bare) is not None
    return is_value or bare.startswith(("=", "+", "-", "@", "#")) or bare != bare.strip()


class NameIndex:
    """Finds names exactly if it can, else regardless of case, spacing and Unicode form."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = list(names)
        self._exact: dict[str, list[int]] = {}
        self._loose: dict[str, list[int]] = {}
        for position, name in enumerate(self._names):
            self._exact.setdefault(name, []).append(position)
            self._loose.setdefault(fold(name), []).append(position)

    def find(self, name: str) -> list[int]:
        """The positions of all names that match equally well."""
        return self._exact.get(name) or self._loose.get(fold(name), [])

    def hint(self, name: str) -> str:
        """A sentence that offers the nearest name, or else lists some."""
        return suggestion(name, self._names) or f" The names are {listed(self._names, 12, show)}."


def fold(name: str) -> str:
    """The name without its case, spacing and Unicode form."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip()
