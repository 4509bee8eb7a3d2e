"""Puts each series in the quickest squad that can take it."""

from collections import defaultdict
from collections.abc import Hashable, Iterable

from ssfilters.core.online import Online
from ssfilters.fleet.counts import CountStack
from ssfilters.fleet.filters import FilterStack
from ssfilters.fleet.loose import Loose
from ssfilters.fleet.squad import Squad
from ssfilters.fleet.stack import is_stackable
from ssfilters.forecasting.combination import Combination
from ssfilters.forecasting.counts.forecaster import CountForecaster
from ssfilters.forecasting.online import AutoOnline
from ssfilters.io.dates import index_to_text

# A squad has at most so many series, so that its work arrays stay in the processor's cache.
_MOST = 500


def squad_of(name: Hashable, online: Online) -> Squad:
    """Return the squad of one series."""
    if isinstance(online, AutoOnline) and is_stackable(own := online._forecaster):  # noqa: SLF001
        if isinstance(own, CountForecaster):
            return CountStack.of(name, own)
        if isinstance(own, Combination) and (stack := FilterStack.of(name, own)):
            return stack
    return Loose([name], online._last_label(), [online])  # noqa: SLF001


def merged(squads: Iterable[Squad]) -> list[Squad]:
    """Join the squads that can take a step together."""
    groups: dict[Hashable, list[list[Squad]]] = defaultdict(list)
    room: dict[Hashable, int] = defaultdict(int)
    for squad in (squad for squad in squads if squad.names):
        if room[key := (squad.kind, repr(index_to_text(squad.last)), squad.layout)] < len(squad.names):
            groups[key].append([])
            room[key] = _MOST
        groups[key][-1].append(squad)
        room[key] -= len(squad.names)
    return [part[0].joined(part) if len(part) > 1 else part[0] for parts in groups.values() for part in parts]
