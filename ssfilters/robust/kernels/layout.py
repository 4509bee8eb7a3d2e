"""Where the robust stage keeps its settings."""

from ssfilters._numba.compilation import inlined
from ssfilters.arrays import Integers
from ssfilters.kernels.step import Step

# Places in `Step.settings`. Each series' group follows them, and then each group's own threshold, shift and
# volatility, if they have their own. A last such row says which groups' slopes change, if any does.
TAIL, THRESHOLD, SHIFT, VOLATILITY, PERSISTENCE, GROUP_COUNT, GROUPS = range(7)


@inlined
def setting(step: Step, place: int, group: int) -> float:
    """Return a group's threshold, shift or volatility."""
    first = GROUPS + step.observed.size
    if step.settings.size == first:
        return float(step.settings[place])
    return float(step.settings[first + (place - THRESHOLD) * int(step.settings[GROUP_COUNT]) + group])


@inlined
def slope_changes(step: Step, group: int) -> bool:
    """Say whether a group's slope changes with the state or the date."""
    place = GROUPS + step.observed.size + (PERSISTENCE - THRESHOLD) * int(step.settings[GROUP_COUNT]) + group
    return bool(place < step.settings.size and step.settings[place] > 0.0)


@inlined
def members(step: Step, group: int, rows: Integers) -> int:
    """List the observed series of a group, and return their count."""
    count = 0
    for i in range(rows.size):
        if step.observed[i] and step.settings[GROUPS + i] == group:
            rows[count], count = i, count + 1
    return count


@inlined
def weight_of(step: Step, series: int) -> float:
    """Return the w of a series' group."""
    return float(1.0 - step.report[1 + int(step.settings[GROUP_COUNT] + step.settings[GROUPS + series])])
