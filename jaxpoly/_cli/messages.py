"""What the commands say beside their output. All of it goes to standard error."""

import sys
import warnings
from collections.abc import Generator
from contextlib import contextmanager

from jaxpoly._errors import JaxpolyWarning


def say(message: str) -> None:
    """Print a line of ours to standard error."""
    print(f"jaxpoly: {message}", file=sys.stderr)


@contextmanager
def plain_warnings() -> Generator[None]:
    """Show each warning once, without a line of source code."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxpolyWarning)
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        warnings.showwarning = show
        yield
