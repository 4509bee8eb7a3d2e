"""Any statsmodels model as a `core.model.Model`. It declares no structure, so this finds it by probing."""

import inspect
import threading
from functools import cached_property

import numpy as np
from statsmodels.regression.recursive_ls import RecursiveLS
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.varmax import VARMAX

from ssfilters.adapters import cloning, starts
from ssfilters.adapters.native import MixedStart
from ssfilters.arrays import Array, Mask, Positions, generic_point
from ssfilters.core.model import DIFFUSE_STATE, SystemValues
from ssfilters.fitting.differences import moved
from ssfilters.fitting.parameters import Mapping, Space
from ssfilters.kernels.workspace import MATRICES, Moments
from ssfilters.theory.stability import diffuse_dates


def _blocks(initialization: Initialization, states: Positions) -> list[tuple[Positions, Initialization]]:
    if initialization.initialization_type is not None:
        return [(states, initialization)]
    return [b for key, part in initialization.blocks.items() for b in _blocks(part, states[list(key)])]


class ProbedModel:
    """It changes `source`, under its `lock`. With `exact`, no diffuse start is approximate."""

    linear, table = True, None

    def __init__(self, source: MLEModel, exact: bool) -> None:
        self.source, self.exact, self.lock = source, exact, threading.RLock()
        # A recursive regression names its states as parameters, and has none.
        self.names = () if isinstance(source, RecursiveLS) else tuple(source.param_names)
        self.analytic = cloning.is_library_model(source)
        # VARMAX leaves the last intercept open until the next date's regressors are known.
        self.pending = source.k_exog > 0 if isinstance(source, VARMAX) else getattr(source, "_pending", False)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.source, self.exact)

    @cached_property
    def _update_takes(self) -> set[str]:
        takes = inspect.signature(self.source.update).parameters
        options = {"transformed", "includes_fixed", "complex_step"}
        return options if any(p.kind is p.VAR_KEYWORD for p in takes.values()) else options & set(takes)

    def update(self, values: Array) -> None:
        """Put parameters in the statsmodels model."""
        options = {"transformed": True, "includes_fixed": True, "complex_step": np.iscomplexobj(values)}
        with self.lock:
            self.source.update(values, **{name: options[name] for name in self._update_takes})

    def matrices(self) -> dict[str, Array]:
        """Return views of the matrices as they are now, with time first and in the data's units."""
        ssm = self.source.ssm
        found = {name: getattr(ssm, "_" + name) for name in MATRICES}
        found = {name: m.transpose(2, 0, 1) if m.ndim == 3 else m.T for name, m in found.items()}
        if self.pending:
            found["state_intercept"] = found["state_intercept"].copy()
            found["state_intercept"][-1] = 0.0
        if (scaling := cloning.units(self.source)) is not None:
            mean, spread = scaling
            found["design"] = spread[:, None] * found["design"]
            found["obs_intercept"] = mean + spread * found["obs_intercept"]
            found["obs_cov"] = np.outer(spread, spread) * found["obs_cov"]
        return found

    def system(self, values: Array | None) -> SystemValues:
        """Return the system at these parameters, or with None as it is now."""
        m = self.source.k_states
        mean, cov, start = np.zeros(m, complex), np.zeros((m, m), complex), np.zeros(m, np.int64)
        with self.lock:
            if values is not None:
                self.update(values)
            for number, (states, block) in enumerate(self._start_blocks(), start=1):
                span, kind = slice(states[0], states[-1] + 1), block.initialization_type
                if kind == "known":
                    mean[span], cov[span, span] = block.constant, block.stationary_cov
                elif kind == "approximate_diffuse" and not self.exact:
                    mean[span], cov[states, states] = block.constant, block.approximate_diffuse_variance
                else:
                    start[span] = number if kind == "stationary" else DIFFUSE_STATE
            if isinstance(mixed := self.source.ssm.initialization, MixedStart):
                start = np.where(np.isin(mixed.kinds, (0, DIFFUSE_STATE)), start, mixed.kinds)
            if values is not None and np.iscomplexobj(values):
                return SystemValues.of(self.matrices(), mean, cov, start)
            return SystemValues.of(
                {n: m.real for n, m in self.matrices().items()}, mean.real, cov.real, start
            )

    def _start_blocks(self) -> list[tuple[Positions, Initialization]]:
        initialization, states = self.source.ssm.initialization, np.arange(self.source.k_states)
        blocks = [] if initialization is None else _blocks(initialization, states)
        if sum(len(block[0]) for block in blocks) != len(states):
            raise ValueError(
                "The model does not say how all its states start. Give it an initialization, such as "
                "initialization='diffuse' or 'stationary'."
            )
        return blocks

    @property
    def burn(self) -> int:
        """The dates left out of the likelihood. An exact start needs none of an approximate one's.

        A cycle keeps them, as its diffuse terms grow without bound when its damping or frequency vanishes. So
        does an autoregression that need not be stationary, whose last lag may vanish.
        """
        model = self.source
        blocks = self._start_blocks() if model.ssm.initialization is not None else []
        replaced = self.exact and any(b.initialization_type == "approximate_diffuse" for _, b in blocks)
        if not replaced or starts.has_cycle(model):
            return int(model.loglikelihood_burn)
        if getattr(model, "enforce_stationarity", True) is False:
            return max(int(model.loglikelihood_burn), self._diffuse_dates)
        return int(getattr(model, "_loglikelihood_burn", None) or 0)

    @cached_property
    def _diffuse_dates(self) -> int:
        """The dates that the diffuse start takes at general parameters, if gaps prolong it."""
        model = self.source
        if model.endog is None or np.isfinite(model.endog[: model.loglikelihood_burn]).all():
            return 0
        with self.lock:
            diffuse = self.system(generic_point(len(self.names))).start == DIFFUSE_STATE
            design, transition = (self.matrices()[name].real.copy() for name in ("design", "transition"))
        return diffuse_dates(
            design, transition[0], np.eye(diffuse.size)[:, diffuse], np.isfinite(model.endog)
        )

    def dynamics(self, values: Array) -> None:
        """Return nothing, as the matrices are the whole model."""

    def complete(self, values: Array, first: Moments) -> None:
        """Leave the start as it is."""

    @cached_property
    def noises(self) -> Mask:
        """Which parameters move obs_cov."""
        point = self._constrain(generic_point(len(self.names))) if self.names else np.zeros(0)
        nudged = (moved(point, j, 1e-6 * max(abs(value), 1.0)) for j, value in enumerate(point))
        plain, *others = (self.system(at).part("obs_cov") for at in (point, *nudged))
        return np.array([not np.allclose(cov, plain, rtol=1e-10, atol=0) for cov in others], bool)

    @cached_property
    def space(self) -> Space:
        """The parameters' ranges, as the model's transform reveals them."""
        count, transform = len(self.names), self._constrain
        if count == 0:
            return Space()
        first, second = generic_point(count), -1.7 - 0.5 * np.sin(np.arange(count))
        images = transform(first), transform(second)
        variance = (images[0] == first**2) & (images[1] == second**2)
        plain = variance | ((images[0] == first) & (images[1] == second))
        mapping = None
        if not plain.all():

            def matters(inputs: Mask) -> bool:
                return bool(np.any((transform(np.where(inputs, second, first)) != images[0])[~plain]))

            alone = np.eye(count, dtype=bool)
            used = ~plain | (
                [plain[j] and matters(alone[j]) for j in range(count)] if matters(plain) else False
            )
            mapping = Mapping(
                transform, self._unconstrain, count, np.flatnonzero(~plain), np.flatnonzero(used)
            )
        space = Space(self.names, np.where(variance, 0.0, -np.inf), np.full(count, np.inf), variance, mapping)
        return starts.with_bounds(self.source, space, self.burn)

    def _constrain(self, free: Array) -> Array:
        return np.array(self.source.transform_params(free.copy()), dtype=float, ndmin=1)

    def _unconstrain(self, params: Array) -> Array:
        return np.array(self.source.untransform_params(params.copy()), dtype=float, ndmin=1)

    @cached_property
    def start_params(self) -> Array:
        """The model's start values, or better ones where those are known."""
        with self.lock:
            return starts.first_start(self.source, self.space) if self.names else np.zeros(0)

    def other_starts(self, start: Array, found: Array) -> list[Array]:
        """Return groups of further starts, a candidate in each row, for a model with several maxima."""
        with self.lock:
            return starts.other_starts(self.source, self.space, start, found) if self.names else []
