"""Runs tasks on a Dask cluster, for as long as that has workers."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TYPE_CHECKING

from ssfilters.notices import notify
from ssfilters.workers import POLL_SECONDS, Item, Outcome

if TYPE_CHECKING:
    from distributed import Client

# Time for Dask to restart a worker that died, and between two looks at the cluster.
_GRACE_SECONDS, _LOOK_SECONDS = 30.0, 1.0
_TASKS_PER_THREAD = 3


class NoWorkersError(ConnectionError):
    """The outcome of each item that was not done when the cluster lost its last worker."""


class Cluster:
    """A client's workers. The first is waited for, as it may stand in a job queue."""

    def __init__(self, client: Client) -> None:
        self._client, self._threads, self._lost = client, sum(client.nthreads().values()), False
        self._looked = self._seen = time.monotonic()
        if not self._threads:
            notify(UserWarning("The Dask cluster has no workers yet. Waiting for the first."))

    def _look(self) -> None:
        """Count the workers' threads, and give up once all have been gone for too long."""
        if self._lost or (now := time.monotonic()) - self._looked < _LOOK_SECONDS:
            return
        self._looked = now
        try:
            connected = self._client.status == "running"
            threads = sum(self._client.nthreads().values()) if connected else 0
        except OSError:
            connected, threads = False, 0
        if threads or (connected and not self._threads):
            self._threads, self._seen = threads, now
        elif now - self._seen > _GRACE_SECONDS:
            self._lost = True
            notify(
                UserWarning(
                    f"The Dask cluster has had no workers for {_GRACE_SECONDS:g} seconds. The series that "
                    "were fitted are returned, and the rest are listed as failed."
                )
            )

    def map(
        self, work: Callable[[Item], Outcome], items: Iterable[Item]
    ) -> Iterator[tuple[Item, Outcome | Exception]]:
        """Yield each item as it ends, with the outcome of `work` or the exception that ended it."""
        executor, items = self._client.get_executor(pure=False), iter(items)
        running: dict[Future[Outcome], Item] = {}
        try:
            while not self._lost:
                if self._client.status == "running":
                    room = _TASKS_PER_THREAD * max(self._threads, 1) - len(running)
                    for item in itertools.islice(items, max(room, 0)):
                        running[executor.submit(work, item)] = item
                    if not running:
                        return
                elif not running:
                    time.sleep(POLL_SECONDS)
                for future in wait(running, POLL_SECONDS, return_when=FIRST_COMPLETED).done:
                    try:
                        answer: Outcome | Exception = future.result()
                    except Exception as error:
                        answer = error
                    yield running.pop(future), answer
                self._look()
            for item in itertools.chain(running.values(), items):
                yield item, NoWorkersError("The Dask cluster lost all its workers before this was fitted.")
        finally:
            executor.shutdown(wait=False)
