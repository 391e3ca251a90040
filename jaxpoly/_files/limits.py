"""How large an input may be. Sizes are checked from metadata, before any content is parsed."""

import stat
import zipfile
from pathlib import Path

MIB = 2**20
MAX_FILE_BYTES = 2048 * MIB
MAX_MATRIX_BYTES = 256 * MIB
MAX_SAVED_BYTES = 1024 * MIB
MAX_MODEL_BYTES = 16 * MIB
MAX_LINE_CHARACTERS = 4 * MIB
MAX_HEAD_ROWS = 1000  # in which the header is looked for
MAX_COLUMNS = 16_384
MAX_CELLS = 250_000_000
MAX_SHEET_ROWS = 1_048_576
MAX_SHEET_CELLS = 25_000_000
MAX_UNPACKED_BYTES = 512 * MIB
# Real workbooks shrink about tenfold. Small ones do no harm at any ratio.
MAX_PACKING_RATIO = 100
HARMLESS_UNPACKED_BYTES = 16 * MIB


def check_file(path: Path, max_bytes: int = MAX_FILE_BYTES) -> None:
    """Refuse anything but a regular file of at most `max_bytes`."""
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise ValueError(f"{path} is a folder, pipe or device. Name a file that is saved on disk.")
    if status.st_size == 0:
        raise ValueError(f"{path} is empty. Save or export it again.")
    if status.st_size > max_bytes:
        raise ValueError(
            f"{path} has {status.st_size / MIB:,.0f} MiB; the limit is {max_bytes // MIB:,} MiB. "
            "Save only the rows and columns that you need."
        )


def check_shape(path: Path, rows: int, columns: int, max_cells: int = MAX_CELLS) -> None:
    """Refuse a table that is too wide or has too many cells."""
    if columns > MAX_COLUMNS or rows * columns > max_cells:
        raise ValueError(
            f"{path} has {columns:,} columns and at least {rows * columns:,} cells; the limits are "
            f"{MAX_COLUMNS:,} columns and {max_cells:,} cells. Save only the part that you need."
        )


def check_archive(path: Path) -> None:
    """Refuse a zip bomb. `zipfile` never unpacks more than a member declares."""
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    plausible = max(HARMLESS_UNPACKED_BYTES, MAX_PACKING_RATIO * path.stat().st_size)
    if unpacked > min(plausible, MAX_UNPACKED_BYTES):
        raise ValueError(
            f"{path} unpacks to {unpacked / MIB:,.0f} MiB; the limits for a workbook are "
            f"{MAX_UNPACKED_BYTES // MIB} MiB and {MAX_PACKING_RATIO} times its size on disk. "
            "Save the sheet as CSV."
        )
