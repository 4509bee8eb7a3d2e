"""The statsmodels model that equals a Kalman filter, for the methods that only statsmodels has."""

from typing import Any

import numpy as np
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults

from ssfilters.adapters.data import ByDate
from ssfilters.adapters.native import NativeModel
from ssfilters.arrays import Array
from ssfilters.estimation.problem import Problem
from ssfilters.inference.fit import Fit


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
        infinite = np.diag(moments.diffuse.any(axis=1) * 1.0)
        model.ssm.initialization = Initialization.from_components(
            model.k_states, a=moments.mean, Pstar=moments.cov, Pinf=infinite
        )
    model.loglikelihood_burn = fixed.burn
    return model, values


def equivalent_results(fit: Fit, what: str) -> MLEResults:
    """Return statsmodels' own results."""
    return MLEModel.smooth(
        *equivalent_model(fit.problem, fit.params, what), includes_fixed=True, cov_type="none"
    )


def impulse_responses(problem: Problem, params: Array, *arguments: Any, **options: Any) -> ByDate:
    """Return the model's own, which may undo its standardising. The package's models would call back here."""
    model, values = equivalent_model(problem, params, "A response to the state's shocks")
    kind = MLEModel if isinstance(model, NativeModel) else type(model)
    return kind.impulse_responses(model, values, *arguments, **options)
