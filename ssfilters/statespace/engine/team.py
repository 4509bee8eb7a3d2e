"""Independent evaluations of one likelihood, on several cores."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

Member = TypeVar("Member")
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
# Each member has a gradient's tape of its own, and few searches have more starts or parameters.
_LARGEST = 4
# In a worker thread, the team that it works for and its own member.
_thread = threading.local()


class Team(Generic[Member]):
    """A leader, and equal helpers for other threads. `recruit` makes one, or None if it would not pay."""

    def __init__(self, leader: Member, recruit: Callable[[], Member | None]) -> None:
        self._leader, self._recruit = leader, recruit
        self._helpers: list[Member] = []

    @property
    def member(self) -> Member:
        """The one that this thread may use."""
        member: Member = _thread.member if getattr(_thread, "team", None) is self else self._leader
        return member

    def map(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Apply a function that evaluates through `member`. The outcomes do not depend on the threads."""
        # A worker, of this team or of a pool of processes, already shares the cores with others.
        busy = hasattr(_thread, "team") or multiprocessing.parent_process() is not None
        size = 1 if busy else min(len(items), os.cpu_count() or 1, _LARGEST)
        while len(self._helpers) + 1 < size and (helper := self._recruit()) is not None:
            self._helpers.append(helper)
        idle = [self._leader, *self._helpers][:size]
        if len(idle) < 2:
            return [function(item) for item in items]

        def join() -> None:
            _thread.team, _thread.member = self, idle.pop()

        with ThreadPoolExecutor(len(idle), initializer=join) as pool:
            return list(pool.map(function, items))
