"""The experiment that shows which parameters a filter's steady state depends on."""

import math

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.fitting.differences import moved
from ssfilters.fitting.parameters import Space
from ssfilters.fitting.ridge import Experiment
from ssfilters.kernels.conditioning import REGULAR
from ssfilters.kernels.core import MATRICES, Moments, split_system
from ssfilters.kernels.runner import Detail
from ssfilters.statespace.engine.engine import Engine
from ssfilters.statespace.engine.origin import Origin
from ssfilters.statespace.engine.realization import FilterError, Labels
from ssfilters.statespace.search.criteria import mean_squared_changes

_DATES = 1200
# The share of the last date's covariance that a rule starts from.
_SEED = 1e-3


class _SteadyEngine(Engine):
    """Runs a constant system for long, from one shock's variance.

    From that start a state without noise is known throughout, as it is in the limit. From a diffuse
    start its gain would fade like 1/t, and look like information. A rule may grow a covariance from next
    to nothing, though not from zero, so it gets `seed_cov` besides.
    """

    def __init__(self, source: Engine, seed_cov: Array | float) -> None:
        super().__init__(source.reader, source.gain, np.zeros((_DATES, source.endog.shape[1])), False, None)
        self._source, self._seed_cov = source, seed_cov
        assert source.shape is not None
        self._allocate(source.shape._replace(lengths=(1,) * len(MATRICES)))
        self.origin = Origin(np.zeros(self.core.moments.size))

    def _burn(self) -> int:
        return 0

    def load(self, params: Array) -> None:
        self._source.load(params)
        system, given = self.core.system, self._source.core.system
        for name in ("design", "obs_cov", "transition", "selection", "state_cov"):
            getattr(system, name)[:] = getattr(given, name)
        system.initial_cov[:] = (
            given.selection[0] @ given.state_cov[0] @ given.selection[0].T + self._seed_cov
        )
        self._fast.scale[:] = self._source._fast.scale


def _steady_engine(engine: Engine, params: Array) -> Engine | None:
    """Return an engine on a long path of the filter's own, or None if the data must serve."""
    if not engine.realize(params).constant or len(engine.endog) > 4 * _DATES:
        return None
    seed_cov: Array | float = 0.0
    if not engine.exact:
        engine.loglike(params)
        seed_cov = _SEED * Moments.of(engine.core.moments, engine.core.states).cov
    steady = _SteadyEngine(engine, seed_cov)
    shocks = np.random.default_rng(0).standard_normal(steady.endog.shape)
    try:
        history = steady.realize(params).run(steady.endog, Detail.INNOVATIONS, Labels(), shocks).history
    except FilterError:
        return None
    # An explosive path would lose its innovations to rounding.
    if np.any(np.abs(history.values[-1]) > 1e8 * np.sqrt(history.variances[-1])):
        return None
    steady.endog[:] = history.values
    return steady


def steady_experiment(
    engine: Engine, params: Array, space: Space, free: Mask, scales: Array, units: Array
) -> Experiment:
    """Compare filters with the one at `params` by their predictions over the second half of a long run."""
    subject = _steady_engine(engine, params) or engine
    trace = subject.trace(params)
    counted = trace.kinds == REGULAR
    counted[: len(counted) // 2] = False
    places = np.flatnonzero(counted)
    innovations, variances = trace.innovations.take(places), trace.variances.take(places)
    weight = math.sqrt(np.isfinite(engine.endog).sum() / max(places.size, 1))
    weights = weight / np.sqrt(variances)

    def residuals(other: Array) -> Array:
        found = subject.trace(other)
        ratios = found.variances.take(places) / variances
        if subject.core.fault[0] or not ratios.min(initial=1.0) > 0:
            return np.full(2 * places.size, np.inf)
        shifts = (found.innovations.take(places) - innovations) * weights
        return np.concatenate([shifts, weight * math.sqrt(0.5) * np.log(ratios)])

    return Experiment(residuals, space, free, scales, units)


def absorbed_regressors(engine: Engine, params: Array, free: Mask) -> list[int]:
    """Return the coefficients whose regressor a diffuse state takes up whole, as a level does a constant.

    A search would follow such a one until rounding gave it an effect.
    """
    known, found = engine.differentiate(params), []
    assert engine.shape is not None
    intercepts = split_system(engine.shape, np.arange(engine.core.system.flat.size, dtype=float))[2]
    centre, shift = engine.loglike(params), 100 * math.sqrt(mean_squared_changes(engine.endog).max())
    for j in np.flatnonzero(free[: engine.count]).tolist():
        largest = abs(known.constant[:, [j]]).max() if known.touches[j].size else 0.0
        if largest and np.isin(known.touches[j], intercepts).all():
            changes = (engine.loglike(moved(params, j, way * shift / largest)) - centre for way in (1, -1))
            found += [j] * all(abs(change) < 1e-4 for change in changes)
    return found
