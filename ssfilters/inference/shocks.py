"""A linear model's shocks: what they were, and what each has done to the series and the states."""

from typing import Any

import numpy as np
import pandas as pd

from ssfilters.arrays import Array
from ssfilters.core.fixed import FixedFilter
from ssfilters.inference.fit import Fit

BASELINE = "baseline"


def _linear(fit: Fit, what: str) -> FixedFilter:
    if not fit.problem.model.linear or not fit.passes.fixed.keeps_cov:
        raise NotImplementedError(f"{what} needs a linear model whose states have shocks of their own.")
    return fit.passes.fixed


def _smoothed(fit: Fit) -> Array:
    """Return each date's shocks to the next date's state, given all the data."""
    return np.asarray(
        (fit.passes.observation.shock_loadings() @ fit.passes.smoothed.scores[..., None])[..., 0]
    )


def shocks(fit: Fit) -> pd.DataFrame:
    """Return them by the date that they move. The first date's are part of the start."""
    _linear(fit, "shocks")
    found = np.roll(_smoothed(fit), 1, axis=0)
    found[0] = np.nan
    return fit.problem.data.frame(found, fit.problem.model.shock_names)


def decomposition(fit: Fit, variable: int | str) -> pd.DataFrame:
    """Split a series or a state among the shocks. See `FilterResults.shock_decomposition`."""
    matrices, model = _linear(fit, "shock_decomposition").matrices, fit.problem.model
    data, states, names = model.data, fit.passes.smoothed.states, model.state_names
    pushes, transitions = matrices["selection"] * _smoothed(fit)[:, None], matrices["transition"]
    parts = np.zeros(pushes.shape)
    for t in range(1, data.nobs):
        parts[t] = transitions[(t - 1) % len(transitions)] @ parts[t - 1] + pushes[t - 1]
    if variable in names and variable not in data.series.names:
        j = names.index(str(variable))
        own, whole, noise = parts[:, j], states[:, j], np.zeros(1)
    else:
        if variable not in (*data.series.names, *range(len(data.series.names))):
            raise ValueError(
                f"{variable!r} is none of the series {list(data.series.names)} or the states {names}."
            )
        i = data.series_number(variable)
        design = matrices["design"][:, i : i + 1]
        own, whole = (
            (design @ parts)[:, 0],
            (design @ states[..., None])[:, 0, 0] + matrices["obs_intercept"][:, i],
        )
        # Another gain than Kalman's leaves a part even of a series that has no noise.
        fixed = fit.passes.fixed
        noisy = (matrices["obs_cov"][:, i, i].any() or not fixed.is_kalman) and fixed.family.additive
        noise = np.nan_to_num(data.endog[:, i] - whole) * noisy
    frame = data.frame(own, model.shock_names).loc[:, own.any(axis=0)]
    if np.any(noise):
        frame.insert(frame.shape[1], "noise", noise, allow_duplicates=True)
    frame.insert(0, BASELINE, whole - own.sum(axis=1), allow_duplicates=True)
    return frame


def state_responses(
    fixed: FixedFilter, first: int, steps: int, impulse: Any, orthogonalized: bool, cumulative: bool
) -> Array:
    """Return the responses of the series and then of the states, to shocks after the date `first`."""

    def at(name: str, t: int) -> Array:
        if 1 < len(matrix := fixed.matrices[name]) <= t + (name != "design"):
            raise ValueError(f"{name} changes with the date, so the responses must end within the sample.")
        return np.asarray(matrix[t % len(matrix)])

    cov = at("state_cov", first)
    sizes = np.eye(len(cov))[impulse] if np.ndim(impulse) == 0 else np.asarray(impulse, float)
    if orthogonalized:
        # A shock with no variance has no response, and must not stop the factorisation.
        idle = np.diag(cov) == 0
        sizes = np.linalg.cholesky(cov + np.diag(1e-14 * np.diag(cov) + idle)) @ (sizes * ~idle)
    state, rows = at("selection", first) @ sizes, []
    for t in range(first + 1, first + steps + 2):
        rows.append(np.append(at("design", t) @ state, state))
        state = at("transition", t) @ state if t <= first + steps else state
    return np.cumsum(rows, axis=0) if cumulative else np.array(rows)
