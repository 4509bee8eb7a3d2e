"""What a fit must know about the cycle of `UnobservedComponents`, whose likelihood has many peaks."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

from ssfilters.arrays import Array
from ssfilters.fitting.parameters import Space

_FREQUENCY, _DAMPING, _VARIANCE = "frequency.cycle", "damping.cycle", "sigma2.cycle"
# Nearer than this to no damping factor, or to a frequency of 0 or π, the start loses a state to rounding.
_MARGIN = 0.01
_STARTS = 6


def has_cycle(model: Any) -> bool:
    """Say whether the model is statsmodels' structural one, with a cycle."""
    return isinstance(model, UnobservedComponents) and _FREQUENCY in model.param_names


def _frequencies(model: Any) -> tuple[float, float]:
    """Return the model's range. Where that has no end, a cycle must fit in the sample."""
    low, high = model.cycle_frequency_bound
    longest = min(max(2 * math.pi / model.nobs, _MARGIN), high / 2)
    return low or longest, high - _MARGIN * (high == math.pi)


def with_cycle_bounds(model: Any, space: Space) -> Space:
    """Put bounds in place of the logistic maps, on which a search would run off to infinity."""
    lower, upper, mapping = space.lower.copy(), space.upper.copy(), space.mapping
    limits = {_FREQUENCY: _frequencies(model), _DAMPING: (_MARGIN, 1.0)}
    places = [j for j, name in enumerate(space.names) if name in limits]
    for j in places:
        lower[j], upper[j] = limits[space.names[j]]
    if mapping is not None:
        outputs, inputs = (np.setdiff1d(used, places) for used in (mapping.outputs, mapping.inputs))
        mapping = replace(mapping, outputs=outputs, inputs=inputs) if outputs.size else None
    return replace(space, lower=lower, upper=upper, mapping=mapping)


def cycle_starts(model: Any, space: Space, start: Array) -> list[Array]:
    """Return starts with a strong, lasting cycle, at frequencies across the range, and one like noise."""
    low, high = _frequencies(model)
    edges = np.geomspace(low, min(high, math.pi) if low < math.pi else high, 2 * _STARTS + 1)
    largest, rest = start[space.variance].max(initial=0.0), np.where(space.variance, 0.1 * start, start)
    tries = [{_FREQUENCY: frequency, _DAMPING: 0.9, _VARIANCE: largest} for frequency in edges[1::2]]
    if _DAMPING in space.names:
        tries.append({_FREQUENCY: edges[_STARTS], _DAMPING: 0.1, _VARIANCE: 0.1 * largest})
    return [np.array([given.get(name, rest[j]) for j, name in enumerate(space.names)]) for given in tries]
