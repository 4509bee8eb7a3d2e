"""Asking whether a fit can be trusted: profiles, the test of its gain, its tuning and its stability."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ssfilters.arrays import Array, Mask, Seed
from ssfilters.core.distribution import NORMAL
from ssfilters.diagnostics.gain_test import GainTest
from ssfilters.diagnostics.profile import Curve, JointProfile, Maximize, Profile, surface
from ssfilters.diagnostics.stability import Stability
from ssfilters.diagnostics.tuning import Tuning, tested_lags
from ssfilters.estimation.bootstrap import gain_ratios
from ssfilters.estimation.search import ROUGH, Search, natural_scales
from ssfilters.inference.fit import Fit
from ssfilters.io.dates import seasonal_period
from ssfilters.io.progress import track
from ssfilters.kernels.update import MISSING
from ssfilters.particles.surface import ROUGH_LIKELIHOOD
from ssfilters.theory.stability import stable_scales, undetected_roots
from ssfilters.theory.steady import Plant


def _search(fit: Fit, free: Mask) -> Search:
    if fit.passes.fixed.algorithm.random:
        raise NotImplementedError(ROUGH_LIKELIHOOD.format("profile or likelihood-ratio test"))
    return Search(fit.problem.engine, fit.problem.space, free)


def _place(fit: Fit, name: str) -> int:
    names = np.array(fit.problem.names)
    if name not in names[fit.problem.free]:
        raise ValueError(f"{name!r} is not a free parameter. Those are {names[fit.problem.free].tolist()}.")
    return list(names).index(name)


def _maximizer(fit: Fit, places: list[int]) -> Maximize:
    fit.problem.check_can_fix({fit.problem.names[j] for j in places} | set(fit.problem.fixed))
    search = _search(fit, fit.problem.free & ~np.isin(np.arange(fit.params.size), places))
    search.measure_sizes(fit.params)

    def maximize(start: Array) -> tuple[Array, float]:
        found = search.descend(start, precision=ROUGH / 3)
        return found.params, -found.value

    return maximize


def _curve(fit: Fit, j: int, points: int, drop: float) -> tuple[Curve, Array]:
    """Return a parameter's profile, and a grid that spans it."""
    space, curve = fit.problem.space, Curve(_maximizer(fit, [j]), fit.params, j)
    search = _search(fit, fit.problem.free)
    limits = float(space.lower[j]), float(space.upper[j])
    if (place := j - search.engine.count) in search.plan.grids:
        return curve, np.array(search.plan.grids[place])
    scale = natural_scales(search.objective, fit.params, np.arange(fit.params.size) == j)[j]
    low, high = curve.reach(scale, limits, drop)
    if search.own[j] and math.isfinite(limits[1] - limits[0]):
        # A gain scale can have another peak far from this one.
        curve.sweep(np.linspace(*limits, 11))
        values, llf = curve.arrays()
        inside = np.flatnonzero(llf >= llf.max() - drop)
        low, high = values[max(inside[0] - 1, 0)], values[min(inside[-1] + 1, len(values) - 1)]
    if space.variance[j] and high > 30 * low:
        return curve, np.geomspace(max(low, min(high / 1e3, fit.params[j] / 10 or math.inf)), high, points)
    return curve, np.linspace(low, high, points)


def profile(
    fit: Fit, name: str, other: str | None, values: Any, points: int, alpha: float
) -> Profile | JointProfile:
    """Return the profile likelihood of one parameter or two."""
    if fit.options.get("criterion") != "likelihood" or fit.applied:
        raise NotImplementedError(
            "A profile needs results that maximise the likelihood of their own data. Call fit()."
        )
    if isinstance(name, list | tuple):
        name, other = name
    if not 0 < alpha < 1 or points < 3 or name == other:
        raise ValueError("A profile needs alpha between 0 and 1, at least 3 points, and different names.")
    j, drop = _place(fit, name), stats.chi2.isf(alpha, 1 if other is None else 2) / 2 + 2
    curve, grid = _curve(fit, j, points, drop)
    if other is None:
        curve.sweep(grid if values is None else np.asarray(values, dtype=float))
        interval, (at, llf) = curve.interval(alpha), curve.arrays()
        regular = not (
            fit.uncertainty.identification.open | fit.uncertainty.boundary | fit.problem.rough
        ).any()
        return Profile(name, float(fit.params[j]), at, llf, interval, (at[0], at[-1]), alpha, regular)
    k = _place(fit, other)
    first, second = (grid, _curve(fit, k, points, drop)[1]) if values is None else values
    grids = np.array(first, float), np.array(second, float)
    rows = track(range(len(first)), "Profile", len(first))
    llf = surface(_maximizer(fit, [j, k]), curve, (j, k), grids, rows)
    return JointProfile((name, other), (fit.params[j], fit.params[k]), grids, llf, alpha)


def test_gain(fit: Fit, reps: int, seed: Seed, progress: bool | None) -> GainTest:
    """Test the Kalman gain by a parametric bootstrap of the likelihood ratio."""
    search = _search(fit, fit.problem.free)
    if not search.nests(fit.params):
        raise NotImplementedError(
            "test_gain needs a filter with a free parameter that can make its gain Kalman's, such as "
            "GainScaled(model)."
        )
    if reps < 1:
        raise ValueError(f"reps must be at least 1, not {reps}.")
    problem, rng = fit.problem, np.random.default_rng(seed)
    ratios = gain_ratios(search, fit.params, problem.start_params, problem.data.labels, rng)
    statistic = next(ratios)
    replicates = np.array([next(ratios) for _ in track(range(reps), "Bootstrap", reps, progress)])
    pairs = zip(fit.problem.stages.parameters, search.plan.nested or (), strict=True)
    values = ", ".join(f"{name} = {value:g}" for name, value in pairs)
    plain = fit.passes.fixed.family is NORMAL or not search.plan.kalman
    null = () if search.plan.kalman else ("the fit without those parameters", "that gain")
    return GainTest(values if plain else "the Kalman filter", statistic, replicates, *null)


def gain_scales(fit: Fit) -> tuple[Array, list[str]]:
    """Return the factor on the Kalman gain by date, with a column for each state if they can differ."""
    scales, problem = fit.passes.history.scales, fit.problem
    if any(stage.scales_by_state for stage in problem.stages.declarations) or (scales != scales[:, :1]).any():
        return scales, problem.model.state_names
    return scales[:, :1], ["gain_scale"]


def effective_gains(fit: Fit) -> Array:
    """Return the share of each innovation that is taken up, with NaN for a missing value."""
    history = fit.passes.history
    shares = fit.passes.observation.effective_gains(history, fit.passes.designs)
    return np.where(history.kinds == MISSING, np.nan, shares)


def gain_frames(fit: Fit) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return both, with their labels."""
    data = fit.problem.data
    return data.frame(*gain_scales(fit)), data.frame(effective_gains(fit), data.series.names)


def tuning(fit: Fit, lags: int | None, seasonal: bool = True) -> Tuning:
    """Judge the filter by its innovations."""
    passes, data = fit.passes, fit.problem.data
    alone = passes.observation.residuals(passes.history, passes.counted, in_turn=False)
    innovations, marginal = (data.frame(values, data.series.names) for values in (passes.residuals, alone))
    period = fit.problem.model.period
    period = period if period > 1 else seasonal_period(data.dates) if seasonal else 1
    lags = tested_lags(innovations, lags, period)
    return Tuning(innovations, *gain_frames(fit), lags, marginal, period, passes.observation.advice)


def stability(fit: Fit) -> Stability:
    """Report the closed loop's spectral radius, detectability, and the stable range of κ."""
    passes, fixed = fit.passes, fit.passes.fixed
    passes.require_linearization()
    seen = passes.counted.sum(axis=1)
    t = len(seen) - 1 - int(np.argmax(seen[::-1]))
    transitions = fixed.matrices["transition"] if fixed.dynamics is None else passes.full.transitions
    transition, designs = transitions[max(t - 1, 0) % len(transitions)], passes.designs
    plant = replace(Plant.at(fixed.matrices, t), design=designs[t % len(designs)], transition=transition)
    undetected, kept = undetected_roots(designs.reshape(-1, len(transition)), transition), None
    if "lyapunov_kept" in fixed.reports:
        kept = fit.problem.data.by_date(
            passes.history.reports[:, [fixed.reports.index("lyapunov_kept")]] > 0, ["kept"]
        )
    return Stability(
        transition=transition,
        closed_loop=plant.closed_loop(passes.history.gains[t]),
        undetected=undetected,
        constant=fixed.constant and not fixed.feeds_back and kept is None,
        kappa_range=stable_scales(plant) if fixed.constant and not undetected.size else None,
        lyapunov_steps=kept,
    )
