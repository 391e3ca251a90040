"""Output files that appear whole or not at all."""

import errno
import os
import signal
import stat
import threading
from collections.abc import Generator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NoReturn

_drafts: set[Path] = set()


@contextmanager
def atomic_output(path: str | os.PathLike[str]) -> Generator[BinaryIO]:
    """A binary file that takes the place of `path` only if the block ends without an exception.

    An existing file keeps its permissions, and a symbolic link keeps pointing at its target.
    Devices, pipes and the process's own output streams are written directly.
    """
    stream = _open_stream(path)
    if stream is not None:
        with _naming(path), stream:
            yield stream
        return

    target = Path(os.path.realpath(path))
    # Renaming would get past the write protection of the file itself.
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), os.fspath(path))
    draft = target.with_name(f".jaxpoly-{os.urandom(8).hex()}.tmp")
    with _termination_as_exception(), _naming(path, draft):
        try:
            _drafts.add(draft)
            # Unlike `tempfile`, a plain open gives the permissions that the umask asks for.
            with draft.open("xb") as file:
                with suppress(OSError):  # no file yet, or a file system without permissions
                    draft.chmod(stat.S_IMODE(target.stat().st_mode))
                yield file
                if not file.closed:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            with suppress(OSError):
                draft.unlink()
            _drafts.discard(draft)


def discard_drafts() -> None:
    """Remove unfinished files, for a process that is about to end without unwinding."""
    for draft in list(_drafts):
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _naming(path: str | os.PathLike[str], draft: Path | None = None) -> Generator[None]:
    """Put the user's name for the file in errors: a failed write has none."""
    try:
        yield
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(draft)):
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


def is_stream(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is something to write into, such as a pipe, rather than a file to replace."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return False
    return not stat.S_ISREG(status.st_mode) or _standard_descriptor(status) is not None


def _open_stream(path: str | os.PathLike[str]) -> BinaryIO | None:
    if not is_stream(path):
        return None
    # Opening /dev/stdout afresh would truncate a file that the shell is appending to.
    descriptor = _standard_descriptor(os.stat(path))
    return open(path if descriptor is None else os.dup(descriptor), "wb")


def _standard_descriptor(status: os.stat_result) -> int | None:
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(status, os.fstat(descriptor)):
                return descriptor
    return None


@contextmanager
def _termination_as_exception() -> Generator[None]:
    """Let clean-up run on `kill` or a closed terminal, unless the program handles those itself."""

    def leave(number: int, _frame: object) -> NoReturn:
        raise SystemExit(128 + number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    may_handle = threading.current_thread() is threading.main_thread()
    taken = [each for each in numbers if may_handle and signal.getsignal(each) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, leave)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
