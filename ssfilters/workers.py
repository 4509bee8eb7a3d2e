"""All parallel work: threads for compiled code, and processes from joblib's loky for the rest.

The processes are never forked, and do not run the user's script. joblib's `Parallel` cannot schedule them:
the death of one of its workers ends all its tasks, it gives the calling process no share, and it cannot
check a worker before sending it items.
"""

import contextvars
import functools
import importlib
import io
import itertools
import math
import multiprocessing
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor, wait
from typing import Any, Generic, Self, TypeVar

import cloudpickle
import joblib
from joblib.externals import loky

from ssfilters.features import import_all
from ssfilters.notices import hiding, notify

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_MOST_ON_WINDOWS = 61
_IDLE_SECONDS = 300
# About what a process takes to start. Work that this process can share starts none until it has cost as much.
_START_SECONDS = 3.0
# Ctrl-C does not end a wait that has no timeout on Windows, or once polars is imported.
POLL_SECONDS = 0.1


def worker_count(asked: int | None, tasks: int) -> int:
    """Return how many processes to use: as asked, or one for each core, and just one inside a worker."""
    if multiprocessing.parent_process() is not None:
        return 1
    most = min(tasks, _MOST_ON_WINDOWS) if sys.platform == "win32" else tasks
    return max(1, min(asked or int(joblib.cpu_count()), most))


def _import(modules: Sequence[str]) -> None:
    # loky would take the memory that compiling uses for a leak, and replace the worker.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = math.inf  # noqa: SLF001
    # The calling process has already shown, or hidden, what an import has to say.
    with hiding(Warning):
        import_all()
        for name in modules:
            importlib.import_module(name)


class _Pickler(cloudpickle.Pickler):
    """Lets a class that is pickled by name go to a worker by value."""

    def reducer_override(self, value: object) -> object:
        reduce = getattr(type(value), "__reduce_for_worker__", None)
        return reduce(value) if reduce else super().reducer_override(value)


_unpickle = functools.lru_cache(maxsize=1)(cloudpickle.loads)


def _call(functions: bytes, name: str, *arguments: object) -> Any:
    return _unpickle(functions)[name](*arguments)


class _Worker:
    """One process with an executor to itself, so that its death costs one task."""

    def __init__(self) -> None:
        self.executor, self.started = loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS), False

    def submit(self, function: Callable[..., Outcome], *arguments: object) -> Future[Outcome]:
        try:
            future: Future[Outcome] = self.executor.submit(function, *arguments)
        except BrokenExecutor:
            self.executor = loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS)
            future = self.executor.submit(function, *arguments)
        return future

    def await_import(self, importing: Future[None]) -> None:
        """Wait for the process to be ready, unless Python exits first."""
        try:
            while wait([importing], timeout=POLL_SECONDS).not_done:
                # An executor refuses tasks once Python is exiting, which is the only sign that it gives.
                self.executor.submit(int)
        except RuntimeError:
            self.executor.shutdown(wait=False, kill_workers=True)
            raise


class _Tasks(Generic[Item, Outcome]):
    """The items of one `map`, which this process and a thread for each worker take one at a time."""

    def __init__(self, items: Iterable[Item]) -> None:
        self._items, self._lock, self.closed = iter(items), threading.Lock(), threading.Event()
        # Each item with its outcome, and None when a thread ends.
        self.ended: queue.SimpleQueue[tuple[Item, Outcome | Exception] | None] = queue.SimpleQueue()
        self.failures: list[Exception] = []
        self.running, self.serving = 0, 0
        self._launching = threading.Lock()

    def close(self) -> None:
        """Hand out no more. A launch under way ends first, or Python could exit and orphan its process."""
        self.closed.set()
        with self._launching:
            pass

    def take(self) -> list[Item]:
        """Return the next item in a list, or an empty list."""
        with self._lock:
            taken = [] if self.closed.is_set() else list(itertools.islice(self._items, 1))
            self.running += len(taken)
        return taken

    def collect(self, more: Callable[[], bool]) -> Iterator[tuple[Item, Outcome | Exception]]:
        while more():
            try:
                answer = self.ended.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            if answer is None:
                self.serving -= 1
                continue
            with self._lock:
                self.running -= 1
            yield answer

    def serve(
        self, worker: _Worker, modules: Sequence[str], delay: float, functions: bytes, expected: float
    ) -> None:
        """Feed a worker. One that has no process yet gets it only if items are left after `delay` seconds."""
        try:
            self.closed.wait(0.0 if worker.started else delay)
            with self._launching:
                if self.closed.is_set():
                    return
                worker.started, importing = True, worker.submit(_import, modules)
            worker.await_import(importing)
            if self.closed.is_set():
                return
            if not math.isclose(worker.submit(_call, functions, "trial").result(), expected, rel_tol=1e-6):
                raise ValueError("it computes other values, as when a module's global was changed here.")
            while taken := self.take():
                try:
                    self.ended.put((taken[0], worker.submit(_call, functions, "work", taken[0]).result()))
                except Exception as error:
                    self.ended.put((taken[0], error))
        except Exception as error:
            self.failures.append(error)
        finally:
            self.ended.put(None)


# A process takes seconds to import the package, so it is kept for the next call.
_idle: list[_Worker] = []
_idle_lock = threading.Lock()


class Workers:
    """So many processes for the span of a `with` block. Each imports `modules` when it starts."""

    # The seconds that this process has spent on work that it could share.
    _spent = 0.0

    def __init__(self, count: int, modules: Sequence[str] = ()) -> None:
        with _idle_lock:
            self._workers = [_idle.pop() if _idle else _Worker() for _ in range(count)]
        self._modules = modules

    def __len__(self) -> int:
        return len(self._workers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *details: object) -> None:
        if failure is None:
            with _idle_lock:
                _idle.extend(reversed(self._workers))
        else:
            for worker in self._workers:
                worker.executor.shutdown(wait=False, kill_workers=True)

    def _hand_out(
        self,
        tasks: _Tasks[Item, Outcome],
        work: Callable[[Item], Outcome],
        trial: Callable[[], float],
        delay: float,
    ) -> None:
        expected = trial()
        try:
            # Pickled once, before this process goes on to use the same objects.
            _Pickler(functions := io.BytesIO()).dump({"work": work, "trial": trial})
        except Exception as error:
            tasks.failures.append(error)
            return
        tasks.serving = len(self._workers)
        for worker in self._workers:
            arguments = worker, self._modules, delay, functions.getvalue(), expected
            threading.Thread(target=tasks.serve, args=arguments, daemon=True).start()

    def map(
        self,
        work: Callable[[Item], Outcome],
        items: Iterable[Item],
        trial: Callable[[], float],
        here: Callable[[Item], Outcome] | None = None,
    ) -> Iterator[tuple[Item, Outcome | Exception]]:
        """Yield each item as it ends, with the outcome of `work`, or the exception that ended it in a worker.

        Parameters
        ----------
        trial
            A small piece of the work. It runs here first, which fills the cache of compiled code. A worker
            gets items only once it has found the same value: it imports modules anew, so it would miss a
            change to their globals. If no worker can, the items run here.
        here
            Does an item in this process, which then takes its share, and never waits for a worker to start.
            Short work then starts none.
        """
        tasks: _Tasks[Item, Outcome] = _Tasks(items)
        if self._workers:
            self._hand_out(tasks, work, trial, _START_SECONDS - Workers._spent if here else 0.0)
        began = time.monotonic()
        try:
            while here and (taken := tasks.take()):
                tasks.ended.put((taken[0], here(taken[0])))
                yield from tasks.collect(lambda: not tasks.ended.empty())
            yield from tasks.collect(lambda: bool(tasks.running or (tasks.serving and not here)))
            while taken := tasks.take():
                yield taken[0], work(taken[0])
        finally:
            tasks.close()
            Workers._spent += (time.monotonic() - began) * bool(self._workers)
        for failure in tasks.failures[:1]:
            notify(UserWarning(f"A worker process was left out, so this took longer: {failure}"))


_thread = threading.local()


_cores = functools.cache(joblib.cpu_count)


@functools.cache
def _threads(count: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count)


def stop_if_abandoned() -> None:
    """End a job of `in_threads` whose caller has left, as after Ctrl-C."""
    if (abandoned := getattr(_thread, "abandoned", None)) and abandoned.is_set():
        raise KeyboardInterrupt


def in_threads(function: Callable[[Item], Outcome], items: Sequence[Item], most: int = 4) -> list[Outcome]:
    """Apply a function that releases the interpreter's lock. In a worker, items go one at a time."""
    count, abandoned = min(_cores(), most), threading.Event()
    if min(count, len(items)) < 2 or hasattr(_thread, "abandoned") or multiprocessing.parent_process():
        return [function(item) for item in items]

    def job(item: Item) -> Outcome:
        _thread.abandoned = abandoned
        return function(item)

    # Each job's notices go where the caller's do.
    futures = [
        _threads(count, os.getpid()).submit(contextvars.copy_context().run, job, item) for item in items
    ]
    outcomes = []
    try:
        for future in futures:
            while wait([future], timeout=POLL_SECONDS).not_done:
                pass
            outcomes.append(future.result())
        return outcomes
    finally:
        abandoned.set()
        for future in futures:
            future.cancel()
