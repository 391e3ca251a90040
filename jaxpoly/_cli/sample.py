"""`jaxpoly sample`."""

import argparse
import sys
from collections.abc import Iterable, Iterator

import numpy as np

from jaxpoly._cli.destination import protect
from jaxpoly._files.write.column import Column
from jaxpoly._files.write.samples import write_samples
from jaxpoly._marginals.discrete import is_count
from jaxpoly._models.load import load_with_sources
from jaxpoly._sampling.engine import CPU_BLOCK, block_rows
from jaxpoly._vector.vector import RandomVector


def run(arguments: argparse.Namespace) -> int:
    output = arguments.output
    model, sources = load_with_sources(arguments.model)
    if output:
        protect(sources, output)
    if isinstance(model, RandomVector):
        columns, batches, n = _rows(model, arguments)
    else:
        from jaxpoly._cli import series  # a vector need not wait for its imports

        columns, batches, n = series.rows(model, arguments)
    # A bar between rows on the same screen would garble both.
    if sys.stderr.isatty() and (output is not None or not sys.stdout.isatty()):
        batches = _with_progress(batches, n)
    write_samples(output, columns, batches, n)
    return 0


def _rows(
    vector: RandomVector, arguments: argparse.Namespace
) -> tuple[list[Column], Iterator[np.ndarray], int]:
    if arguments.paths is not None:
        raise ValueError(
            f"{arguments.model} is not a series, so it has no paths. Leave out `--paths`, or make "
            "the model with `jaxpoly fit --series`."
        )
    batch_size = block_rows(len(vector.names), CPU_BLOCK)
    batches = vector.batches(arguments.seed, arguments.n, batch_size, method=arguments.method)
    pairs = zip(vector.names, vector.marginals, strict=True)
    columns = [Column(str(name), is_count(m), m.levels) for name, m in pairs]
    return columns, map(np.asarray, batches), arguments.n


def _with_progress(batches: Iterable[np.ndarray], n: int) -> Iterator[np.ndarray]:
    from tqdm import tqdm

    with tqdm(total=n, unit=" rows", unit_scale=True, leave=False) as bar:
        for batch in batches:
            yield batch
            bar.update(len(batch))
