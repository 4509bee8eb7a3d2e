"""Progress of long runs."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
_PATIENCE = 1.5


def track(
    items: Iterable[Item], description: str, total: int | None, show: bool | None = None
) -> Iterator[Item]:
    """Yield the items, with a bar on standard error.

    By default the bar appears once the run has proved long, and only in a terminal or a notebook.
    """
    remaining, done, start = iter(items), 0, time.monotonic()
    while show is False or (show is None and time.monotonic() - start < _PATIENCE):
        try:
            yield next(remaining)
        except StopIteration:
            return
        done += 1
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(
        console=console, transient=not show, disable=not (show or console.is_terminal or console.is_jupyter)
    ) as bar:
        task = bar.add_task(description, total=total, completed=done)
        for item in remaining:
            yield item
            bar.advance(task)
