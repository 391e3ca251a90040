"""Whether a command may write where it is told to."""

from collections.abc import Iterable
from pathlib import Path

from jaxpoly._files.write.atomic import is_stream


def check_destination(output: Path, inputs: Iterable[Path], suffixes: tuple[str, ...]) -> None:
    """Refuse at once what would fail after the work is done, or would replace an input."""
    if output.is_dir():
        raise ValueError(f"{output} is a folder. Name a file in it.")
    if not output.parent.is_dir():
        raise ValueError(f"{output}: there is no folder {output.parent}. Make it first.")
    protect(inputs, output)
    if output.suffix.lower() not in suffixes and not is_stream(output):
        raise ValueError(f"{output}: the name must end in {' or '.join(suffixes)}.")


def protect(inputs: Iterable[Path], output: Path) -> None:
    """Refuse an output that is one of the inputs."""
    for source in inputs:
        if output.exists() and source.exists() and output.samefile(source):
            raise ValueError(f"{output} would overwrite the input {source}. Choose another name.")
