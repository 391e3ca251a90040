"""`load`: a model from either kind of file."""

import os
from pathlib import Path

from jaxpoly._array.array import RandomArray
from jaxpoly._files.limits import MAX_MODEL_BYTES, MAX_SAVED_BYTES, MIB, check_file
from jaxpoly._files.read.encoding import detect_encoding, warn_if_guessed
from jaxpoly._models.fields import located
from jaxpoly._processes.series import RandomSeries

_TABLES = (".csv", ".tsv", ".xlsx", ".xlsm", ".parquet")


def load(path: str | os.PathLike[str]) -> RandomArray | RandomSeries:
    """The model in a file that `save` wrote, or the vector of a TOML model.

    The content tells which it is. Nothing in the file is executed.

    Raises:
        ValueError: If the file is malformed, too large, or of a newer format.
        InfeasibleCorrelationError: If a model's target cannot be met.
        OSError: If the file cannot be opened.

    Example:
        >>> import pathlib, tempfile, jaxpoly as jp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "model.toml")
        ...     _ = path.write_text('variables.load = { dist = "norm", mean = 100, std = 20 }')
        ...     rv = jp.load(path)
        >>> print(rv.names, f"{rv.marginals[0].std:.1f}")
        ('load',) 20.0
    """
    return load_with_sources(Path(path))[0]


def load_with_sources(path: Path) -> tuple[RandomArray | RandomSeries, list[Path]]:
    """The model, and the other files that were read for it."""
    _check_size(path, MAX_SAVED_BYTES, "a saved model")
    check_file(path)
    if path.suffix.lower() in _TABLES:
        raise ValueError(f"{path} is a table, not a model. `jaxpoly fit` makes a model from it.")
    encoding = detect_encoding(path)
    with path.open(encoding=encoding, errors="replace") as file:
        is_json = file.read(4096).lstrip().startswith("{")
    if not is_json:
        _check_size(path, MAX_MODEL_BYTES, "a TOML model. Put a large matrix in a file of its own")
    with located(path):
        content, files = path.read_text(encoding), []
        # Each reader imports much that the other does not need.
        if is_json:
            from jaxpoly._models.saved import read_saved

            model = read_saved(content)
        else:
            from jaxpoly._models.toml_model import read_model

            model, files = read_model(content, path.parent)
    warn_if_guessed(path, encoding, map(str, model.names))
    return model, files


def _check_size(path: Path, limit: int, what: str) -> None:
    if (size := path.stat().st_size) > limit:
        raise ValueError(
            f"{path} has {size / MIB:,.1f} MiB; the limit is {limit // MIB:,} MiB for {what}."
        )
