"""Filters by short names, as the command and `fit_many` take them."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ssfilters.filters.adaptive import AdaptiveGain, choose
from ssfilters.filters.gain_scaled import GainScaled
from ssfilters.filters.kalman import Kalman
from ssfilters.filters.lyapunov import LyapunovStable
from ssfilters.filters.reduced_order import ReducedOrder
from ssfilters.filters.regularized import Regularized
from ssfilters.filters.suboptimal import Suboptimal
from ssfilters.statespace.filter import Filter

FILTERS: dict[str, Callable[[Any], Filter]] = {
    "scaled": GainScaled,
    "kalman": Kalman,
    "adaptive": AdaptiveGain,
    "regularized": Regularized,
    "lyapunov": LyapunovStable,
    "suboptimal": Suboptimal,
    "score": partial(Suboptimal, trigger="score"),
    "reduced": ReducedOrder,
}


def named_filter(name: str) -> Callable[[Any], Filter]:
    """Return the function that makes this filter of a model."""
    choose("filter", name.lower(), FILTERS)
    return FILTERS[name.lower()]
