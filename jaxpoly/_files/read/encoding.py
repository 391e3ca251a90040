"""Which encoding a text file has."""

import codecs
from collections.abc import Iterable
from pathlib import Path

from jaxpoly._errors import listed, warn

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}
_BINARY_SIGNATURES = {
    b"PK\x03\x04": "a workbook or zip archive. Rename it to .xlsx, or unpack it",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as .xlsx or CSV",
    b"PAR1\x15": "a Parquet file. Rename it to .parquet",
    b"\x1f\x8b": "compressed with gzip. Unpack it",
}


def detect_encoding(path: Path) -> str:
    """The marked encoding, else UTF-16 or UTF-8 where the bytes fit, else Windows-1252."""
    with path.open("rb") as file:
        start = file.read(4096)
    for signature, advice in _BINARY_SIGNATURES.items():
        if start.startswith(signature):
            raise ValueError(f"{path} is not text: it is {advice}.")
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return encoding
    # Digits and separators are ASCII, so UTF-16 has a zero in most of every second byte.
    even_zeros, odd_zeros = start[::2].count(0), start[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(start) / 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8" if _is_utf8(path) else "cp1252"


def warn_if_guessed(path: Path, encoding: str | None, names: Iterable[str]) -> None:
    """Warn where a wrong guess at the encoding could have garbled a name."""
    if encoding == "cp1252" and (doubtful := [name for name in names if not name.isascii()]):
        warn(
            f"{path} is not UTF-8, so its encoding was guessed to be Windows-1252. If "
            f"{listed(doubtful, 3)} looks garbled, save the file as UTF-8."
        )


def _is_utf8(path: Path) -> bool:
    # The only accented letter may be on the last line, so the whole file has to be seen.
    with path.open(encoding="utf-8", newline="") as file:
        try:
            while file.read(2**20):
                pass
        except UnicodeDecodeError:
            return False
    return True
