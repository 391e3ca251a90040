"""A single-threaded peer on several cores: one process on each, with its share of the rows."""

import multiprocessing
import time
from collections.abc import Callable

import numpy as np

from benchmarks.common import core_count, size
from benchmarks.samplers import Sampler

# For `in_fresh_process`: the processes are the parallelism, so none starts threads of its own.
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "OPENTURNS_NUM_THREADS": "1"}


def cold_and_warm(set_up: Callable[[], Sampler], n: int, repeats: int) -> tuple[float, float]:
    """Seconds for the set-up and `n` rows; then the least for `n` more.

    The clock starts once the processes are running, and their rows are never gathered.
    """
    context, count = multiprocessing.get_context("fork"), core_count()
    barrier, results = context.Barrier(count), context.SimpleQueue()

    def work() -> None:
        seconds, draw = [], None
        try:
            for _ in range(1 + size(repeats, 1)):
                barrier.wait()
                start = time.perf_counter()
                draw = draw or set_up()
                draw(n // count)
                seconds.append(time.perf_counter() - start)
            results.put(seconds)
        except BaseException:
            barrier.abort()  # or the others would wait for ever
            raise

    processes = [context.Process(target=work) for _ in range(count)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    if any(process.exitcode for process in processes):
        raise RuntimeError("A peer's process failed; its error is above.")
    cold, *warm = np.max([results.get() for _ in processes], axis=0).tolist()
    return cold, min(warm)
