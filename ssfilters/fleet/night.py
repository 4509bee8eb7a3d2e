"""Takes one squad through its new rows."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ssfilters.arrays import Array
from ssfilters.fleet import health
from ssfilters.fleet.rows import Layout, Rows, lay
from ssfilters.fleet.squad import Squad, fault_text


class Task(NamedTuple):
    """A squad, its series' rows, and their figures of `health`."""

    squad: Squad
    rows: Rows
    health: Array


class Done(NamedTuple):
    """The squad in parts, by how far each series got. So many values were `taken`, and `seen` before."""

    squads: list[Squad]
    health: Array
    taken: int
    seen: int
    errors: dict[Hashable, str]

    @classmethod
    def failed(cls, task: Task, error: Exception) -> "Done":
        """Return a squad as it was."""
        return cls([task.squad], task.health, 0, 0, dict.fromkeys(task.rows.names, fault_text(error)))


def advance(layout: Layout, force: bool, task: Task) -> Done:
    """Take each series as far as its rows go, or up to a value that its filter refuses."""
    (squad, rows, figures), names, parts, taken = task, task.squad.names, [], 0
    try:
        table, counts, seen, faults = lay(squad, rows, force)
    except ValueError as error:
        return Done.failed(task, error)
    going, figures = np.arange(len(names)), figures.copy()
    for t in range(table.shape[1]):
        if (ended := counts[going] <= t).any():
            parts.append(squad.take(np.flatnonzero(ended)))
            squad, going = squad.take(np.flatnonzero(~ended)), going[~ended]
        if not going.size:
            break
        # A regressor has no effect at a date with nothing observed.
        values, regressors = table[going, t, 0], np.nan_to_num(table[going, t, 1:])
        expected = squad.forecast(1, layout.inputs(regressors[:, None]), None)[0][:, 0]
        moved, failed = squad.step(values, layout.inputs(regressors))
        if failed:
            faults |= {int(going[k]): cause for k, cause in failed.items()}
            figures[going[list(failed)], health.REFUSED] = 1.0
            sound = np.delete(np.arange(going.size), list(failed))
            parts.append(squad.take(np.array(list(failed))))
            moved, going, values, expected = moved.take(sound), going[sound], values[sound], expected[sound]
        squad, figures[going] = moved, health.after(figures[going], values, expected)
        taken += int(np.isfinite(values).sum())
    return Done([*parts, squad], figures, taken, seen, {names[k]: cause for k, cause in faults.items()})
