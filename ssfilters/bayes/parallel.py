"""Runs chains side by side, with one progress bar."""

import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from ssfilters.io.progress import track

Outcome = TypeVar("Outcome")
# Takes its chain's number, and a function to call after each step.
Chain = Callable[[int, Callable[[], None]], Outcome]
_TICKS = 100

# A forked worker finds its job here, so that nothing has to be pickled on the way in.
_jobs: dict[int, tuple[Chain[Any], Any]] = {}


def _work(job: int, number: int) -> Any:
    chain, counts = _jobs[job]

    def tick() -> None:
        counts[number] += 1

    return chain(number, tick)


def _pool(workers: int) -> Executor:
    """Return forked processes where that is safe.

    Threads would spend a short series' time on Python's lock.
    """
    if workers > 1 and sys.platform == "linux" and multiprocessing.parent_process() is None:
        return ProcessPoolExecutor(workers, multiprocessing.get_context("fork"))
    return ThreadPoolExecutor(1 if multiprocessing.parent_process() else workers)


def run_chains(
    chain: Chain[Outcome], chains: int, steps: int, cores: int | None, progress: bool | None
) -> list[Outcome]:
    """Return each chain's outcome. They do not depend on how many run at once."""
    counts = multiprocessing.RawArray("q", chains)
    _jobs[id(counts)] = chain, counts

    def ticks(futures: list[Future[Any]]) -> Iterator[None]:
        for tick in range(1, _TICKS + 1):
            while _TICKS * sum(counts) < tick * chains * steps and wait(futures, 0.05).not_done:
                pass
            yield None

    pool = _pool(min(chains, cores or os.cpu_count() or 1))
    try:
        with warnings.catch_warnings():
            # Python warns of any fork beside a thread, and NumPy's BLAS always keeps idle ones.
            warnings.filterwarnings("ignore", ".*fork.*")
            futures = [pool.submit(_work, id(counts), number) for number in range(chains)]
        list(track(ticks(futures), "Sampling", _TICKS, progress))
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)
        del _jobs[id(counts)]
