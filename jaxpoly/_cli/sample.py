"""`jaxpoly sample`."""

import argparse
import sys
from collections.abc import Iterable, Iterator

import numpy as np
from jax import Array

from jaxpoly._cli.destination import protect
from jaxpoly._files.write.column import Column
from jaxpoly._files.write.samples import write_samples
from jaxpoly._marginals.discrete import is_count
from jaxpoly._models.load import load_with_sources
from jaxpoly._sampling.engine import CPU_BLOCK, block_rows


def run(arguments: argparse.Namespace) -> int:
    n, output = arguments.n, arguments.output
    vector, sources = load_with_sources(arguments.model)
    if output:
        protect(sources, output)
    batch_size = block_rows(len(vector.names), CPU_BLOCK)
    batches = vector.batches(arguments.seed, n, batch_size, method=arguments.method)
    # A bar between rows on the same screen would garble both.
    if sys.stderr.isatty() and (output is not None or not sys.stdout.isatty()):
        batches = _with_progress(batches, n)
    pairs = zip(vector.names, vector.marginals, strict=True)
    columns = [Column(str(name), is_count(m), m.levels) for name, m in pairs]
    write_samples(output, columns, (np.asarray(batch) for batch in batches), n)
    return 0


def _with_progress(batches: Iterable[Array], n: int) -> Iterator[Array]:
    from tqdm import tqdm

    with tqdm(total=n, unit=" rows", unit_scale=True, leave=False) as bar:
        for batch in batches:
            yield batch
            bar.update(len(batch))
