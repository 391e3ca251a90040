"""Running a command: checks that need no JAX first, then the work, and errors as messages."""

import argparse
import io
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from jaxpoly._cli.arguments import parse
from jaxpoly._cli.destination import check_destination
from jaxpoly._cli.messages import plain_warnings, say
from jaxpoly._errors import import_extra
from jaxpoly._files.write.atomic import discard_drafts

_BAD_INPUT = 2
_INTERRUPTED, _PIPE_CLOSED = 130, 141  # as a shell reports SIGINT and SIGPIPE
_XLSX = ("openpyxl", "xlsx")
_EXTRAS = {".parquet": ("pyarrow", "parquet"), ".xlsx": _XLSX, ".xlsm": _XLSX}


def main(words: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    if words is None and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)  # the process is ours
    arguments = parse(sys.argv[1:] if words is None else words)
    if isinstance(sys.stdout, io.TextIOWrapper):  # not every console has ρ, or a variable's name
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _check_files(arguments)
        status = _run(arguments)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        _drop_output()
        # `sample | head` got all that it wanted; but `check` may have lost its verdict.
        return 0 if arguments.command == "sample" else _PIPE_CLOSED
    except KeyboardInterrupt:
        return _INTERRUPTED
    except OSError as error:
        _drop_output()
        place = f"{error.filename}: " if error.filename else ""
        say(f"error: {place}{error.strerror or error}")
    except MemoryError:
        say("error: out of memory. Use fewer variables, or less data.")
    except (ValueError, ImportError) as error:
        say(f"error: {error}")
    return _BAD_INPUT


def _leave(*_: object) -> None:
    """End on Ctrl-C. An exception would be lost in a callback, or crash a half-imported JAX."""
    discard_drafts()
    os._exit(_INTERRUPTED)


def _check_files(arguments: argparse.Namespace) -> None:
    if arguments.command == "fit":
        check_destination(arguments.output, [arguments.data], (".json",))
        _check_extra("Reading", arguments.data.suffix.lower())
    elif arguments.command == "sample" and arguments.output:
        check_destination(
            arguments.output, [arguments.model], (".csv", ".xlsx", ".parquet", ".npy")
        )
        if arguments.output.suffix.lower() == ".parquet":
            _check_extra("Writing", ".parquet")
    elif arguments.command == "check" and arguments.plot:
        check_destination(arguments.plot, [arguments.model], (".png", ".svg", ".pdf"))
        import_extra("matplotlib", "plot", "--plot")
    (arguments.data if arguments.command == "fit" else arguments.model).stat()


def _check_extra(verb: str, suffix: str) -> None:
    if suffix in _EXTRAS:
        module, extra = _EXTRAS[suffix]
        import_extra(module, extra, f"{verb} {suffix} files")


def _run(arguments: argparse.Namespace) -> int:
    import jax

    command = import_module(f"jaxpoly._cli.{arguments.command}")
    with plain_warnings(), jax.enable_x64(True):
        return command.run(arguments)


def _drop_output() -> None:
    """If standard output takes no more, keep Python from trying again, aloud, as it exits."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
