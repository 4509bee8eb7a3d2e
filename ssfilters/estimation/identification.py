"""A rank check of the steady-state filter's information, which shows the parameters that it leaves open."""

import math

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.core.algorithm import Detail
from ssfilters.core.fixed import FilterError, Labels
from ssfilters.core.model import PlainModel, SystemValues
from ssfilters.estimation.criteria import mean_squared_changes
from ssfilters.fitting.differences import moved
from ssfilters.fitting.parameters import Space
from ssfilters.fitting.ridge import SteadyMatch
from ssfilters.gaussian.engine import Engine
from ssfilters.kernels.update import REGULAR
from ssfilters.kernels.workspace import MATRICES, Moments, split_system

_DATES = 1200
# The share of the last date's covariance that a rule starts from.
_SEED = 1e-3


def _steady_model(engine: Engine, params: Array, seed_cov: Array | float) -> PlainModel:
    """Return a constant system that starts from one shock's variance.

    From that start a state without noise is known throughout, as it is in the limit. From a diffuse
    start its gain would fade like 1/t, and look like information. A rule may grow a covariance from next
    to nothing, though not from zero, so it gets `seed_cov` besides.
    """

    def entries(values: Array) -> dict[str, Array]:
        system = engine.load(np.r_[values, np.ones(engine.stages.count + engine.scaled)])
        matrices = {name: getattr(system, name)[:1] * (not name.endswith("intercept")) for name in MATRICES}
        cov = system.selection[0] @ system.state_cov[0] @ system.selection[0].T + seed_cov
        return matrices | {"initial_cov": cov}

    found, known = entries(values := params[: engine.count]), np.zeros(engine.work.states, np.int64)
    base = SystemValues.of(found, np.zeros(known.size), found["initial_cov"], known)
    return PlainModel(engine.model.space, values, np.zeros(values.size, bool), base, entries, analytic=False)


def _steady_engine(engine: Engine, params: Array) -> Engine | None:
    """Return an engine on a long path of the filter's own, or None if the data must serve."""
    if not engine.fixed(params).constant or len(engine.endog) > 4 * _DATES:
        return None
    seed_cov: Array | float = 0.0
    if not engine.fast_loop:
        engine.loglike(params)
        cov = Moments.of(engine.work.moments, engine.work.states).cov
        seed_cov = _SEED * cov / (params[-1] if engine.scaled else 1)
    blank = np.zeros((_DATES, engine.endog.shape[1]))
    steady = Engine.of(_steady_model(engine, params, seed_cov), engine.stages, blank, engine.scaled)
    shocks = np.random.default_rng(0).standard_normal(steady.endog.shape)
    try:
        history = steady.fixed(params).run(steady.endog, Detail.INNOVATIONS, Labels(), shocks).history
    except FilterError:
        return None
    # An explosive path would lose its innovations to rounding.
    if np.any(np.abs(history.values[-1]) > 1e8 * np.sqrt(history.variances[-1])):
        return None
    steady.endog[:] = history.values
    return steady


def steady_match(
    engine: Engine, params: Array, space: Space, free: Mask, scales: Array, units: Array
) -> SteadyMatch:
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
        if subject.failed or not ratios.min(initial=1.0) > 0:
            return np.full(2 * places.size, np.inf)
        shifts = (found.innovations.take(places) - innovations) * weights
        return np.concatenate([shifts, weight * math.sqrt(0.5) * np.log(ratios)])

    return SteadyMatch(residuals, space, free, scales, units)


def absorbed_regressors(engine: Engine, params: Array, free: Mask) -> list[int]:
    """Return the coefficients whose regressor a diffuse state takes up whole, as a level does a constant.

    A search would follow such a one until rounding gave it an effect.
    """
    engine.load(params)
    known, found = engine.differentiate(params), []
    assert engine.shape is not None
    intercepts = split_system(
        engine.shape, np.arange(engine.work.system.flat.size, dtype=float)
    ).obs_intercept
    for j in np.flatnonzero(free[: engine.count]).tolist():
        places = known.touches[j]
        within = places.size and intercepts.min() <= places[0] and places[-1] <= intercepts.max()
        if within and (largest := abs(known.constant[:, [j]]).max()):
            centre, shift = engine.loglike(params), 100 * math.sqrt(mean_squared_changes(engine.endog).max())
            changes = (engine.loglike(moved(params, j, way * shift / largest)) - centre for way in (1, -1))
            found += [j] * all(abs(change) < 1e-4 for change in changes)
    return found
