"""A model, its stages and its data: all that a filter is, apart from statsmodels' interface."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ssfilters.adapters.data import Data
from ssfilters.adapters.future import future_of
from ssfilters.adapters.model import BoundModel
from ssfilters.arrays import Array, Mask
from ssfilters.core.future import Future
from ssfilters.core.stage import Stages
from ssfilters.core.state import FilterState
from ssfilters.fitting.parameters import Space
from ssfilters.gaussian.engine import Engine
from ssfilters.kernels.workspace import Fault


@dataclass(frozen=True, eq=False)
class Problem:
    """Its parameters are the model's, then the stages', and if `scaled` a common factor on the variances.

    `fixed` holds some by name. With `resume`, the filter starts from that state.
    """

    model: BoundModel
    stages: Stages
    scaled: bool = False
    resume: FilterState | None = None
    fixed: Mapping[str, float] = field(default_factory=dict)

    @property
    def data(self) -> Data:
        """The observations, with their dates and names."""
        return self.model.data

    @cached_property
    def engine(self) -> Engine:
        """The likelihood."""
        return Engine.of(self.model, self.stages, self.data.endog, self.scaled, self.resume)

    @cached_property
    def names(self) -> list[str]:
        """All the parameters' names."""
        return [*self.model.names, *self.stages.parameters, *["scale"] * self.scaled]

    @cached_property
    def space(self) -> Space:
        """Where they may lie."""
        space = self.stages.extend(self.model.space)
        return space.extended(["scale"], [(0.0, math.inf)], True) if self.scaled else space

    @cached_property
    def own(self) -> Mask:
        """Which belong to the stages."""
        return np.array([name in self.stages.parameters for name in self.names], bool)

    @cached_property
    def free(self) -> Mask:
        """Which are not held fixed."""
        return np.array([name not in self.fixed for name in self.names], bool)

    @property
    def rough(self) -> Mask:
        """Those in which the likelihood has no useful derivative."""
        rough = self.own.copy()
        rough[self.own] = self.stages.plan.rough
        return rough

    @property
    def start_params(self) -> Array:
        """Where the search begins."""
        own = [parameter.start for parameter in self.stages.parameters.values()]
        return np.asarray(np.r_[self.model.start_params, own, [1.0] * self.scaled])

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("engine", "space")}

    def holding(self, fixed: Mapping[str, float]) -> Self:
        """Return the problem with just these parameters fixed, on the same engine."""
        if fixed == self.fixed:
            return self
        other = replace(self, fixed={name: fixed[name] for name in self.names if name in fixed})
        if self.data.values is not None:
            vars(other).update(engine=self.engine)
        return other

    def with_values(self, endog: Array) -> Self:
        """Return the problem with these values in place of its data's. Its model must be `reusable`."""
        other = replace(self, model=self.model.of_values(endog))
        vars(other).update(engine=self.engine.with_data(endog, other.model), space=self.space)
        return other

    @property
    def reusable(self) -> bool:
        """Whether a model of other values would differ in nothing but the size of its start values."""
        if not self.model.scale_free or self.resume or self.scaled or self.fixed:
            return False
        self.engine.load(self.start_params)
        return not self.engine.start.vague_states

    def check_can_fix(self, names: set[str]) -> None:
        """Refuse names that are unknown, or that the model's constraints do not let be held."""
        for name in names - set(self.names):
            raise ValueError(f"There is no parameter named {name!r}. The parameters are {self.names}.")
        if held := names & set(self.model.names):
            self.model.check_can_fix(held)

    def model_values(self, params: Array) -> Array:
        """Return the model's own parameters."""
        return params[: len(self.model.names)]

    def parts(self, params: Array) -> list[tuple["Problem", Array]]:
        """Return the problem behind each of the filter's `parts`, with its parameters."""
        return []

    def future(self, params: Array) -> Future:
        """Return how the system goes on at these parameters."""
        return future_of(self.model, self.model_values(params), float(params[-1]) if self.scaled else 1.0)

    def stage_values(self, params: Array) -> list[dict[str, float]]:
        """Return each stage's parameters by name, whether estimated or not."""
        stages, own = self.stages, params[self.own]
        return [stage.named(own[span]) for stage, span in zip(stages.declarations, stages.spans, strict=True)]

    def check(self, allowed: Fault = Fault.NONE) -> None:
        """Raise the cause of any fault in this thread's last evaluation."""
        self.engine.check(self.data.labels, allowed)

    def transform(self, values: Any, inverse: bool = False) -> Array:
        """Map free numbers to parameters, or back: by the model's transform, and into the stages' bounds."""
        values, count = np.array(values, ndmin=1) * 1.0, len(self.model.names)
        first = self.model.transform(values[:count], inverse) if count else values[:0]
        pairs = zip(self.stages.parameters.values(), values[count:], strict=False)
        own = [p.unconstrain(value) if inverse else p.constrain(value) for p, value in pairs]
        return np.asarray(np.r_[first, own, values[count + len(own) :] ** (0.5 if inverse else 2)])

    def complete(self, params: Any, transformed: bool = True, includes_fixed: bool = False) -> Array:
        """Return the whole vector of parameters as the summary shows them, from any form that users give."""
        if not isinstance(params, np.ndarray | list | tuple) and hasattr(params, "keys"):
            params, includes_fixed = self._by_name(params, includes_fixed)
        values, held = np.array(params, dtype=float, ndmin=1), bool(self.fixed) and not includes_fixed
        if held and transformed and values.shape == self.free.shape:
            held = not np.array_equal(values[~self.free], list(self.fixed.values()))
        if values.shape != (len(self.names) - held * len(self.fixed),):
            names = np.array(self.names)[self.free | includes_fixed].tolist()
            hint = f" {list(self.fixed)} are held: to give them too, pass includes_fixed=True." * held
            raise ValueError(f"Expected {len(names)} parameters, {names}, but got {values.size}.{hint}")
        if not held:
            return values if transformed else self.transform(values)
        whole = np.array([self.fixed.get(name, 0.0) for name in self.names], dtype=float)
        whole[self.free] = values
        return whole if transformed else np.where(self.free, self.transform(whole), whole)

    def _by_name(self, params: Any, includes_fixed: bool) -> tuple[Any, bool]:
        given = list(params.keys())
        if not all(isinstance(name, str) for name in given):
            return params, includes_fixed
        named = {**self.fixed, **dict(params)}
        if set(named) != set(self.names):
            hint = " Results with a fitted scale belong to results.model." if "scale" in given else ""
            raise ValueError(f"Expected the parameters {self.names}, but got {given}.{hint}")
        return [named[name] for name in self.names], True

    def jacobian(self, params: Any, transformed: bool, includes_fixed: bool) -> Array:
        """Return the derivatives of `complete` with respect to the vector given."""
        if transformed:
            return np.eye(len(self.names))[:, self.free | includes_fixed]
        free = np.array(params, dtype=float, ndmin=1)
        steps = np.diag(1e-6 * np.where(free != 0, np.abs(free), 1.0))
        ahead, behind = (
            np.array([self.complete(free + s, False, includes_fixed) for s in sign * steps])
            for sign in (1, -1)
        )
        return np.asarray((ahead - behind).T / (2 * np.diag(steps)))
