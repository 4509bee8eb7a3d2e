"""The posterior Cramér-Rao bound of a discrete model, by simulation."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from ssfilters.adapters.model import StateSpaceModel
from ssfilters.api.filter import Filter, Params
from ssfilters.arrays import Array, Seed
from ssfilters.core.fixed import FixedFilter
from ssfilters.diagnostics.errors import ErrorStudy
from ssfilters.io.progress import track
from ssfilters.models.simulated import gaussian_trajectories
from ssfilters.theory.covariances import generalized_inverse
from ssfilters.theory.steady import Plant


def _jacobians(fixed: FixedFilter, name: str, states: Array, t: int) -> Array:
    """Return a function's Jacobian at each state."""
    dynamics = fixed.dynamics
    if dynamics is None:
        matrices = fixed.matrices["transition" if name == "transition" else "design"]
        return np.asarray(matrices[t % len(matrices)][None])
    sizes = np.sqrt(np.mean(states**2, axis=0))
    steps = np.diag(6e-6 * np.where(sizes > 0, sizes, 1.0))
    evaluate = dynamics.evaluate
    rises = np.array([evaluate(name, states + step, t) - evaluate(name, states - step, t) for step in steps])
    turns = dynamics.periods if name == "observation" else np.zeros(1)
    rises -= turns * np.round(rises / np.where(turns > 0, turns, np.inf))
    return np.moveaxis(rises, 0, -1) / (2 * np.diag(steps))


def _informed(cov: Array, slopes: Array, noise: Array, name: str) -> Array:
    """Return the covariance after the information E[J' N⁻¹ J] is added."""
    inverse = generalized_inverse(noise)
    silent = slopes - noise @ inverse @ slopes
    if np.abs(silent).max(initial=0.0) > 1e-6 * max(np.abs(slopes).max(initial=0.0), 1.0):
        raise ValueError(
            f"The bound needs noise wherever the {name} is informative or nonlinear, but its covariance is "
            "singular there."
        )
    information = np.mean(slopes.mT @ inverse @ slopes, axis=0)
    return np.linalg.solve(np.eye(len(cov)) + cov @ information, cov)


def cramer_rao_bound(
    model: StateSpaceModel,
    params: Params = (),
    filters: Mapping[str, Callable[[StateSpaceModel], Filter]] | None = None,
    *,
    paths: int = 1000,
    seed: Seed = 0,
) -> ErrorStudy:
    """Return the least mean squared error, summed over the states, that any filter of this model can have.

    Parameters
    ----------
    model, params
        A model with a start that is not diffuse, and its parameters. Its data give only the dates and gaps.
    filters
        By name, functions that make a filter of a model with no parameter of its own to fit, such as
        `Kalman`. Their errors on the same paths are set beside the bound.
    paths
        How many paths the expectations are taken over.
    seed
        The seed of the random numbers.

    Returns
    -------
    ErrorStudy
        The posterior Cramér-Rao bound by date, and the filters' errors.

    Examples
    --------
    For a linear model the bound is the Kalman filter's variance:

    >>> import ssfilters as ssf
    >>> model = ssf.LinearModel([0.0, 0.0], design=1, transition=1, obs_cov=1, state_cov=1, initial_cov=1)
    >>> ssf.cramer_rao_bound(model, paths=10).bounds["Cramér-Rao"].round(6).tolist()
    [0.5, 0.6]
    """
    base = Filter(model).filter(params).__fit__()
    fixed, seen = base.passes.fixed, np.isfinite(base.passes.endog)
    cov, covs, truth, data = fixed.start.moments.cov, [], [], []
    dates = gaussian_trajectories(fixed, np.random.default_rng(seed), paths)
    for t, (used, (states, series)) in enumerate(zip(seen, dates, strict=False)):
        plant, shown = Plant.at(fixed.matrices, t), _jacobians(fixed, "observation", states, t)
        covs.append(_informed(cov, shown[:, used], plant.obs_cov[np.ix_(used, used)], "observation"))
        slopes, noise = _jacobians(fixed, "transition", states, t), plant.noise
        # This form of Tichavský's recursion allows states that move linearly and without noise.
        mean = slopes.mean(axis=0)
        cov = mean @ _informed(covs[-1], slopes - mean, noise, "transition") @ mean.T + noise
        truth += [states] * bool(filters)
        data += [np.where(used, series, np.nan)] * bool(filters)
    index = pd.RangeIndex(len(seen), name="date")
    squares = {}
    path = {"state": np.array(truth)[:, 0, 0]} if filters else {}
    for name, build in (filters or {}).items():
        engine, values = build(model).__problem__().engine.with_data(base.passes.endog), base.params
        squares[name] = np.zeros((paths, len(seen)))
        for k in track(range(paths), name, paths):
            engine.endog[:] = [series[k] for series in data]
            estimates = engine.history(values).filtered_states
            if engine.failed:
                raise ValueError(
                    f"The filter {name!r} failed on simulated path {k}, at step {engine.work.fault[1]}."
                )
            squares[name][k] = np.sum((estimates - [states[k] for states in truth]) ** 2, axis=1)
            path.setdefault(name, estimates[:, 0].copy())
    errors = pd.DataFrame({name: values.mean(axis=0) for name, values in squares.items()}, index)
    spreads = pd.DataFrame(
        {name: values.std(axis=0) / np.sqrt(paths) for name, values in squares.items()}, index
    )
    bound = pd.DataFrame({"Cramér-Rao": np.trace(covs, axis1=1, axis2=2)}, index)
    return ErrorStudy(errors, spreads, bound, pd.DataFrame(path, index), bound_cov=np.array(covs))
