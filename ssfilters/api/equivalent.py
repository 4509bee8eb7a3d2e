"""The statsmodels model that equals a Kalman filter, for the methods that only statsmodels has."""

import functools
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

from ssfilters.adapters.data import ByDate, Date
from ssfilters.adapters.native import NativeModel
from ssfilters.arrays import Array
from ssfilters.core.future import COVARIANCES
from ssfilters.estimation.problem import Problem
from ssfilters.inference.fit import Fit
from ssfilters.inference.shocks import state_responses

_VAGUE = 1e9


@functools.cache
def _with_statsmodels_verbs(kind: type) -> type:
    """Return a class of the package's models whose verbs do not call back here, nor those of its clones."""

    def clone(model: MLEModel, *arguments: Any, **options: Any) -> MLEModel:
        other = cast(MLEModel, kind).clone(model, *arguments, **options)
        other.ssm.initialization, other.loglikelihood_burn = model.ssm.initialization, 0
        return other

    verbs = {name: getattr(MLEModel, name) for name in ("filter", "smooth", "simulate", "impulse_responses")}
    return type(kind.__name__, (kind,), verbs | {"clone": clone})


def equivalent_model(problem: Problem, params: Array, what: str) -> tuple[MLEModel, Array]:
    """Return that model and its parameters, or say why `what` cannot be had."""
    fixed = problem.engine.fixed(params)
    problem.check()
    if not fixed.family.additive:
        raise NotImplementedError(
            f"{what} rests on normal data that are linear in the states, not on a link, as for counts."
        )
    if not fixed.is_kalman or fixed.dynamics is not None or problem.scaled:
        raise NotImplementedError(
            f"{what} rests on the Kalman gain and a linear model with its own variances, so it has no "
            "meaning for this filter. Use ssfilters.Kalman on a linear model."
        )
    values, moments = problem.model_values(params), fixed.start.moments
    model = problem.model.copy_at(values)
    if problem.resume or not problem.model.exact or moments.unresolved or problem.engine.start.vague_states:
        # statsmodels' diffuse states are independent, so a direction that several share is only very vague.
        own = moments.diffuse * ((moments.diffuse != 0).sum(axis=0) == 1)
        shared, size = (
            moments.diffuse - own,
            _VAGUE * max(np.abs(fixed.matrices[n]).max() for n in COVARIANCES),
        )
        infinite = np.diag(own.any(axis=1) * 1.0)
        model.ssm.initialization = Initialization.from_components(
            model.k_states, a=moments.mean, Pstar=moments.cov + size * shared @ shared.T, Pinf=infinite
        )
    model.loglikelihood_burn = fixed.burn
    if isinstance(model, NativeModel):
        model.__class__, model.loglikelihood_burn = _with_statsmodels_verbs(cast(type, type(model))), 0
    return model, values


def equivalent_results(fit: Fit, what: str) -> MLEResults:
    """Return statsmodels' own results."""
    return MLEModel.smooth(
        *equivalent_model(fit.problem, fit.params, what), includes_fixed=True, cov_type="none"
    )


def impulse_responses(
    problem: Problem,
    params: Array,
    steps: int,
    impulse: Any,
    orthogonalized: bool = False,
    cumulative: bool = False,
    anchor: Date | None = None,
    *arguments: Any,
    states: bool = False,
    **options: Any,
) -> ByDate:
    """See `FilterResults.impulse_responses`."""
    model, values = equivalent_model(problem, params, "A response to the state's shocks")
    if isinstance(impulse, str):
        if impulse not in (names := problem.model.shock_names):
            raise ValueError(f"The state has no shock {impulse!r}. Its shocks are {names}.")
        impulse = names.index(impulse)
    if states:
        data, names = problem.data, problem.model.state_names
        found = state_responses(
            problem.engine.fixed(params), data.anchor(anchor), steps, impulse, orthogonalized, cumulative
        )
        frame = pd.DataFrame(found, columns=[*data.series.names, *names]).rename_axis("step")
        return frame.loc[:, ~frame.columns.duplicated()]
    return model.impulse_responses(
        values, steps, impulse, orthogonalized, cumulative, anchor, *arguments, **options
    )
