"""Progress of long runs."""

import multiprocessing
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, ClassVar, TypeVar

if TYPE_CHECKING:
    from rich.progress import Progress, ProgressColumn

Item = TypeVar("Item")
_PATIENCE = 1.5
# A mark for each `track` that is under way, in any thread.
_tracks: set[object] = set()


def _bar(*columns: "str | ProgressColumn", show: bool | None = None) -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    return Progress(
        *columns,
        console=console,
        transient=not show,
        disable=not (show or console.is_terminal or console.is_jupyter),
        # It would send what is printed meanwhile to standard error.
        redirect_stdout=bool(sys.stdout and sys.stdout.isatty()),
    )


def track(
    items: Iterable[Item], description: str, total: int | None, show: bool | None = None
) -> Iterator[Item]:
    """Yield the items, with a bar on standard error.

    By default the bar appears once the run has proved long, and only in a terminal or a notebook.
    """
    remaining, done, start = iter(items), 0, time.monotonic()
    _tracks.add(mark := object())
    try:
        while show is False or (show is None and (time.monotonic() - start < _PATIENCE or Counter.shown)):
            try:
                yield next(remaining)
            except StopIteration:
                return
            done += 1
        with _bar(show=show) as bar:
            task = bar.add_task(description, total=total, completed=done)
            for item in remaining:
                yield item
                bar.advance(task)
    finally:
        _tracks.discard(mark)


class Counter:
    """Shows the count of `tick`s within a `with` block, for work of unknown length, when `track` would.

    Only the outermost one in the main thread does, and not in a worker or within a `track`.
    """

    current: ClassVar["Counter | None"] = None
    shown: ClassVar["Progress | None"] = None

    def __init__(self, description: str, unit: str) -> None:
        self._description, self._unit, self._count, self._start = description, unit, 0, time.monotonic()
        self._due, self._thread = self._start + _PATIENCE, threading.get_ident()

    def __enter__(self) -> None:
        is_main = self._thread == threading.main_thread().ident and not multiprocessing.parent_process()
        if is_main and not (Counter.current or _tracks):
            Counter.current = self

    def __exit__(self, *failure: object) -> None:
        if Counter.current is self:
            bar, Counter.current, Counter.shown = Counter.shown, None, None
            if bar and not bar.disable:
                bar.stop()

    def advance(self) -> None:
        """Count a step, and show the count if that is due."""
        if threading.get_ident() != self._thread:
            return
        self._count += 1
        if (now := time.monotonic()) < self._due or _tracks:
            return
        self._due = now + 0.1
        if Counter.shown is None:
            from rich.progress import BarColumn, TimeElapsedColumn

            count = f"{{task.completed:,}} {self._unit}"
            Counter.shown = _bar(self._description, BarColumn(), count, TimeElapsedColumn())
            Counter.shown.add_task("", total=None, completed=self._count)
            Counter.shown.tasks[0].start_time = self._start
            Counter.shown.start()
        Counter.shown.update(Counter.shown.task_ids[0], completed=self._count)


def tick() -> None:
    """Count a step of any `Counter`."""
    if counter := Counter.current:
        counter.advance()
