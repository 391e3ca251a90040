"""`jaxpoly sample`."""

import argparse
import math
import sys
from collections.abc import Iterable, Iterator

import numpy as np

from jaxpoly._array.array import RandomArray
from jaxpoly._cli.destination import protect
from jaxpoly._files.write.column import Column
from jaxpoly._files.write.samples import write_samples
from jaxpoly._marginals.discrete import is_count
from jaxpoly._models.load import load_with_sources
from jaxpoly._sampling.blocks import CPU_BLOCK


def run(arguments: argparse.Namespace) -> int:
    output = arguments.output
    model, sources = load_with_sources(arguments.model)
    if output:
        protect(sources, output)
    if isinstance(model, RandomArray):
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
    model: RandomArray, arguments: argparse.Namespace
) -> tuple[list[Column], Iterator[np.ndarray], int]:
    """The columns, the batches of rows and their number: a row for each draw, place by place."""
    if arguments.paths is not None:
        raise ValueError(
            f"{arguments.model} is not a series of any length, so it has no paths. Leave out "
            "`--paths`, or make the model with `jaxpoly fit --series`."
        )
    size = math.prod(model.shape)
    batch_size = model._sampler.sizes.rows_in(CPU_BLOCK)
    batches = model.batches(arguments.seed, arguments.n, batch_size, method=arguments.method)
    places = model._places
    marginals = model._marginals.unshifted(places.variables(np.arange(size)))
    pairs = zip(places.at(range(size)), marginals, strict=True)
    columns = [Column(str(place), is_count(m), m.levels) for place, m in pairs]
    return columns, (np.asarray(batch).reshape(-1, size) for batch in batches), arguments.n


def _with_progress(batches: Iterable[np.ndarray], n: int) -> Iterator[np.ndarray]:
    from tqdm import tqdm

    with tqdm(total=n, unit=" rows", unit_scale=True, leave=False) as bar:
        for batch in batches:
            yield batch
            bar.update(len(batch))
