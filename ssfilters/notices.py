"""Notices: data for a caller that collects them, and otherwise a warning at the user's own line.

`warnings.catch_warnings` swaps the filters of the whole process, so threads lose each other's warnings by it.
What is collected or hidden here belongs to the calling thread.
"""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)
_hidden: ContextVar[tuple[type[Warning], ...]] = ContextVar("hidden", default=())


def notify(notice: Warning) -> None:
    """Hand a notice to the nearest `collecting`, or else warn of it where the package was called."""
    if (notices := _collected.get()) is not None:
        notices.append(notice)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(notice, stacklevel=level)


@contextmanager
def collecting() -> Iterator[list[Warning]]:
    """Yield the list that takes this thread's notices. Other libraries' warnings are hidden meanwhile."""
    notices: list[Warning] = []
    token = _collected.set(notices)
    try:
        with hiding(Warning):
            yield notices
    finally:
        _collected.reset(token)


class _ByThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return issubclass(category, _hidden.get())


class _Hidden(Warning, metaclass=_ByThread):
    """As a filter's category, it matches just what the warning's own thread is `hiding`."""


@contextmanager
def hiding(category: type[Warning]) -> Iterator[None]:
    """Hide another library's warnings of this category, in this thread alone."""
    # Outside such a block the filter matches nothing, so it can stay, and no thread has to restore any.
    if not warnings.filters or warnings.filters[0][2] is not _Hidden:
        warnings.simplefilter("ignore", _Hidden)
    token = _hidden.set((*_hidden.get(), category))
    try:
        yield
    finally:
        _hidden.reset(token)
