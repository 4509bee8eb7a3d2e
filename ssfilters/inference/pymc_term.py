"""A filter's likelihood as a term of a PyMC model. Only `Filter.to_pymc` imports this, and with it PyMC."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pymc
from pytensor import tensor
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op

from ssfilters.arrays import Array, Mask
from ssfilters.estimation.information import loglike_and_score
from ssfilters.estimation.problem import Problem
from ssfilters.inference.posterior import is_noisy
from ssfilters.kernels.workspace import Fault
from ssfilters.notices import notify

# These say that the user's code is wrong, and not that the parameters are.
_MISTAKES = (Fault.BAD_SHAPE, Fault.RULE_RAISED)


class FilterLikelihood(Op):
    """From all the parameters to the log-likelihood and its gradient. Those `given` must be in range."""

    def __init__(self, problem: Problem, given: Mask) -> None:
        self.problem, self.given = problem, given

    def make_node(self, params: Any) -> Any:
        """Return the node of a vector."""
        return Apply(self, [params], [tensor.dscalar(), tensor.dvector()])

    def _evaluate(self, params: Array) -> tuple[float, Array]:
        engine, space, free = self.problem.engine, self.problem.space, self.problem.free
        inside = np.isfinite(params) & (space.lower <= params) & (params <= space.upper)
        if space.mapping and inside.all():
            working, (low, high) = space.to_working(params), space.working_bounds
            inside = (low <= working) & (working <= high)
        if inside[self.given].all():
            loglike, score = loglike_and_score(engine, space, params, free)
            if loglike > -math.inf:
                return loglike, np.where(free, score, 0.0)
            if engine.work.fault[0] in _MISTAKES:
                self.problem.check()
        return -math.inf, np.zeros(params.size)

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        """Evaluate both in one pass."""
        loglike, outputs[1][0] = self._evaluate(np.array(inputs[0], float))
        outputs[0][0] = np.asarray(loglike, float)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradient. There is no second derivative."""
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0], "A filter has no second derivative here.")]
        return [cotangents[0] * outputs[1]]

    # Its name before PyTensor 3.
    L_op = pullback


def potential(problem: Problem, name: str, params: Mapping[str, Any]) -> Any:
    """See `Filter.to_pymc`."""
    if pymc.Model.get_context(error_if_none=False) is None:
        raise TypeError("to_pymc adds to the current PyMC model, so call it inside `with pymc.Model():`.")
    if not (isinstance(name, str) and hasattr(params, "keys")):
        raise TypeError("to_pymc takes a name and the parameters by name, as ('y', {'sigma2.level': s**2}).")
    params = dict(params)
    if "scale" in params and "scale" not in problem.names:
        problem = replace(problem, scaled=True)
    free = [key for key in problem.names if key not in problem.fixed]
    if set(params) != set(free):
        missing, spare = (
            [key for key in free if key not in params],
            [key for key in params if key not in free],
        )
        faults = [f"{missing} are missing"] * bool(missing) + [f"{spare} are not among them"] * bool(spare)
        raise ValueError(f"to_pymc needs the free parameters, {free}, but {' and '.join(faults)}.")
    values, space = {}, problem.space
    for key, low, high in zip(problem.names, space.lower, space.upper, strict=True):
        values[key] = tensor.as_tensor_variable(value := (params | dict(problem.fixed))[key]).astype(
            "float64"
        )
        if values[key].ndim:
            raise ValueError(f"{key!r} must be a scalar. For a panel, call to_pymc once for each series.")
        if isinstance(value, Real) and not low <= value <= high:
            raise ValueError(f"{key!r} is {value}, outside its bounds, {low:g} and {high:g}.")
    if is_noisy(problem, problem.start_params):
        raise NotImplementedError(
            "A particle filter's likelihood has Monte Carlo noise, so it has no gradient. Use sample()."
        )
    if not problem.stages.plan.smooth:
        notify(UserWarning("The filter's likelihood is not smooth, so NUTS may fail. Try step=pymc.Slice()."))
    numbers = {key: float(value) for key, value in params.items() if isinstance(value, Real)}
    term = FilterLikelihood(problem.holding({**problem.fixed, **numbers}), problem.free)
    return pymc.Potential(name, term(tensor.stack(list(values.values())))[0])
