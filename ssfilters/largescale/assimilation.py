"""The matrix-free filter with a gain whose scales adapt."""

import contextlib
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from ssfilters.arrays import Array
from ssfilters.largescale.bias import ModelBias
from ssfilters.largescale.constant import constant_error
from ssfilters.largescale.cycles import CycleFilter, Outcome, RunOptions
from ssfilters.largescale.evolving import EXCESS, NAMES, STRIDES, Adaptation, Errors, EvolvingGain, limits
from ssfilters.largescale.gains import Gain
from ssfilters.largescale.layout import Rows, as_rows, as_state, is_labelled
from ssfilters.largescale.readings import Reading
from ssfilters.largescale.simulator import Breakdown, Operator, Simulator, View
from ssfilters.largescale.timeline import Window
from ssfilters.largescale.tuning import Knob

BOUNDS = (0.02, 1.98)
# SPSA's perturbation of the scales, and the furthest that one cycle moves any of them.
_PERTURBATION, _LONGEST_STEP = 0.05, 0.2
# The steps shrink like this power of their count: slower than 1/t, as the curvature is only estimated.
_DECAY = 0.7
# Samples that fall below this share of the constant part's variance show a model that damps its errors.
_FADED = 0.01


class Assimilation(CycleFilter):
    """x⁺ = x + Σ θₖ partₖ(v), with θ tuned so that the next innovation is small.

    Parameters
    ----------
    simulator
        The model.
    state
        The estimate at the first observation: an array, or an xarray object with NaN at points to skip.
    operator
        What is observed: a matrix, a sparse matrix, a `LinearOperator`, or a function of the state. With
        None, the state is interpolated to the coordinates of xarray observations.
    gain
        An `EvolvingGain`, `SubspaceGain`, `CovarianceGain` or `Nudging`, or any `Gain`. None is a free run.
    adapt
        `"spsa"` costs three model runs a cycle. `"adjoint"` costs one and an adjoint run. None keeps θ.
        Under either, an `EvolvingGain` climbs its innovations' likelihood, at no further run.
    scales
        θ at the start, such as `offline_scales` gives. By default 1. An `EvolvingGain` has its own.
    bounds
        θ's range, as multiples of its start. An `EvolvingGain` has its own.
    rate
        The first step, as a share of Gauss-Newton's. Give the observations comparable units. For an
        `EvolvingGain`, a factor on the steps.
    window
        The time that the model advances, such as `"6h"` or `"MS"`, or a number if the times are numbers. By
        default the step of the observations' times, which for `step` is that between the first two.
    bias
        A `ModelBias` to estimate beside the state.
    seed
        The seed of SPSA's perturbations.
    history
        How many cycles' figures to keep.
    checkpoint, checkpoint_every
        A file to write every so many cycles. If it exists, the filter goes on from it, or refuses it if the
        settings have changed.

    References
    ----------
    Hoang and Baraille, "Adaptive filter as efficient tool for data assimilation under uncertainties", 2020,
    doi:10.5772/intechopen.92194.

    Examples
    --------
    >>> import numpy as np
    >>> from ssfilters import largescale as ls
    >>> simulator = ls.Simulator(lambda state, cycle: state * [1.1, 0.5])
    >>> filter_ = ls.Assimilation(simulator, np.zeros(2), np.eye(2), ls.Nudging(0.5))
    >>> filter_.step([2.0, 4.0])
    array([1., 2.])
    """

    _saved: tuple[str, ...] = ("_parts", "_first", "_progress")

    def __init__(
        self,
        simulator: Simulator,
        state: Rows,
        operator: Operator | None,
        gain: Gain | EvolvingGain | None,
        *,
        adapt: str | None = "spsa",
        scales: ArrayLike = 1.0,
        bounds: tuple[float, float] = BOUNDS,
        rate: float = 1.0,
        window: Window = None,
        bias: ModelBias | None = None,
        seed: int = 0,
        history: int = 10_000,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: int = 1,
    ) -> None:
        if adapt not in (None, "spsa", "adjoint") or not bounds[0] <= 1 <= bounds[1] or not rate >= 0:
            raise ValueError(
                "adapt must be 'spsa', 'adjoint' or None, bounds must hold 1, and rate cannot be negative."
            )
        if gain is not None and not hasattr(gain, "parts") and not isinstance(gain, EvolvingGain):
            raise TypeError(
                f"gain must be a SubspaceGain, CovarianceGain or other Gain, not {type(gain).__name__}."
            )
        self._start, layout = as_state(state)
        self._gain = None if isinstance(gain, EvolvingGain) else gain
        self._evolving = gain if isinstance(gain, EvolvingGain) else None
        self._adapt = adapt
        self._bounds = bounds
        self._rate = rate
        self._first, period = np.array(scales, dtype=float, ndmin=1), None
        if layout:
            layout.check_same(getattr(gain, "_layout", None), "The gain's samples or modes")
        if isinstance(gain, EvolvingGain):
            if np.any(self._first != 1) or tuple(bounds) != BOUNDS:
                raise ValueError("An EvolvingGain takes no scales or bounds. Set its own parameters.")
            if gain._samples.shape[1] != self._start.size:
                raise ValueError(
                    f"The samples have {gain._samples.shape[1]} values, and the state {self._start.size}."
                )
            layout, period = layout or gain._layout, gain._period
            self._first = gain._first_params(
                None if operator is None else View(operator, self._start, None, 0)
            )
            self._saved, self._scale_names = ("_first", "_progress"), NAMES
        settings = {"gain": type(gain).__name__, **getattr(gain, "_settings", dict)(), "state": self._start}
        settings |= {"adapt": adapt, "scales": np.array(scales), "bounds": bounds, "rate": rate}
        options = RunOptions(window, bias, seed, history, checkpoint, checkpoint_every)
        super().__init__(simulator, operator, options, settings, layout, period)

    def _reset(self) -> None:
        self.state, self.scales = self._start.copy(), np.zeros(0)
        # The last correction's parts, and the count and mean curvature of the steps so far.
        self._parts, self._progress = np.zeros((0, self.state.size)), np.zeros(2)
        super()._reset()
        if gain := self._evolving:
            self.scales, self._progress = self._first, Adaptation.start().to_array()
            self._errors = gain._start(gain._samples, self.scales, np.random.default_rng(0))
            self._spread = partial(gain._spread, self._errors)

    def _predict(
        self, values: Array, view: Callable[[Array], View]
    ) -> tuple[Array, View, tuple[Array, Array] | None]:
        """Return the innovation, its view, and any negative gradient in the scales, with its curvature."""
        window, learns = self.cycle - 1, self._adapt is not None and len(self._parts) > 0 and values.size > 0
        states = [self.state]
        if learns and self._adapt == "spsa":
            signs = self._rng().choice([-1.0, 1.0], len(self._parts))
            perturbation = _PERTURBATION * signs @ self._parts
            states += [self.state + perturbation, self.state - perturbation]
        runs = self._forecast(states)
        seen = view(runs[0])
        innovation = values - seen.predict(runs[0])
        if not learns:
            return innovation, seen, None
        if self._adapt == "spsa":
            slope = (seen.predict(runs[1]) - seen.predict(runs[2])) / (2 * _PERTURBATION)
            return innovation, seen, (signs * (slope @ innovation), np.full(signs.size, slope @ slope))
        descent = self._parts @ self.simulator.adjoint(self.state, seen.transpose(innovation), window)
        # Each scale's own curvature would overshoot where the parts overlap, and their sum crawl elsewhere.
        curvature = np.sum(seen.tangent(self._parts) ** 2, axis=1) * np.sqrt(len(descent))
        return innovation, seen, (descent, curvature)

    def _cycle(self, values: Array, view: Callable[[Array], View]) -> Outcome:
        if self._evolving:
            return self._follow(self._evolving, values, view)
        innovation, seen, descent = self._predict(values, view)
        parts = self._gain.parts(innovation.copy(), seen) if self._gain and values.size else self._parts[:0]
        scales = self.scales if self.scales.size or not len(parts) else np.ones(len(parts)) * self._first
        if len(parts) and parts.shape != (scales.size, self.state.size):
            raise ValueError(
                f"The gain must give {scales.size} parts of {self.state.size} values, not the shape "
                f"{parts.shape}."
            )
        if descent is not None and descent[1].any():
            count, curvature = self._progress[0] + 1, self._progress[1:]
            curvature = curvature + (descent[1] - curvature) / min(count, 20)
            step = self._rate * count**-_DECAY * descent[0] / np.where(curvature > 0, curvature, np.inf)
            change = np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
            scales = np.clip(scales / self._first + change, *self._bounds) * self._first
            self._progress = np.r_[count, curvature]
        self.state, self.scales = seen.state + scales @ parts if len(parts) else seen.state, scales
        self._parts = self._first[:, None] * parts if self._adapt and len(parts) else parts[:0]
        return Outcome(innovation, seen)

    def _follow(self, gain: EvolvingGain, values: Array, view: Callable[[Array], View]) -> Outcome:
        """Move the samples beside the state, and correct both."""
        rng, errors, params = self._rng(), self._errors, self.scales
        before = gain._perturbations(errors, rng)
        runs = self._forecast(np.vstack([self.state, self.state + before]))
        if self.cycle:
            errors = gain._advance(errors, before, runs[1:] - runs[0], params, rng)
        else:
            params = np.r_[1.0, params[1:]]
        seen = view(runs[0])
        innovation = values - seen.predict(runs[0])
        if not values.size:
            self.state, self._errors = runs[0].copy(), errors.drifted(0.0)
            return Outcome(innovation, seen, spread=partial(gain._spread, self._errors))
        found = gain._correct(errors, params, innovation, seen, rng, bool(self._adapt))
        self.state, self._errors = runs[0] + found.move, found.errors
        if found.slopes is not None:
            adaptation, change = Adaptation.from_array(self._progress).step(
                found.slopes, self.scales, self._first
            )
            if not adaptation.settled:
                change[2] += gain._shortfall(found, innovation)
            moved = (self.scales - EXCESS) * np.exp(self._rate * change)
            self._progress, self.scales = adaptation.to_array(), np.clip(moved, *limits(self._first)) + EXCESS
            # What an earlier, worse constant added would linger where no observation corrects it.
            ratio = self.scales[2] / params[2] if params[2] else 1.0
            self._errors = self._errors._replace(constant=self._errors.constant.scaled(ratio))
        return Outcome(innovation, seen, found.variances, found.noise, partial(gain._spread, self._errors))

    def _arrays(self) -> dict[str, Any]:
        if not self._evolving:
            return super()._arrays()
        samples, error, left, drift, _ = self._errors
        errors = {"samples": samples, "constant_error": error.values, "left": left, "drift": drift}
        return super()._arrays() | errors

    def _restore(self, arrays: Mapping[str, Any]) -> None:
        super()._restore(arrays)
        if self._evolving and "constant_error" in arrays:
            error = constant_error(self.state.size, arrays["constant_error"])
            self._errors = Errors(arrays["samples"], error, float(arrays["left"]), arrays["drift"])
        elif self._evolving:
            self._errors = self._evolving._start(arrays["samples"], self.scales, np.random.default_rng(0))

    def _set(self, params: Mapping[str, float]) -> None:
        super()._set(params)
        names = NAMES if self._evolving else [name for name in params if name.startswith("theta.")]
        if names:
            first = np.broadcast_to(self._first, len(names))
            self._first = np.array([params.get(name, old) for name, old in zip(names, first, strict=True)])

    def _trial(self, params: Mapping[str, float]) -> Self:
        trial = super()._trial(params)
        trial._adapt = None
        return trial

    def _learner(self, params: Mapping[str, float], rate: float, readings: list[Reading]) -> Self:
        """Return an adapting filter after a pass."""
        trial = self._trial(params)
        trial._adapt, trial._rate, trial._progress = "spsa", rate, Adaptation.start().to_array()
        with contextlib.suppress(Breakdown):
            for reading in readings:
                trial._take(reading)
        return trial

    def _knobs(self, readings: list[Reading]) -> tuple[dict[str, Knob], str]:
        if self._evolving:
            # An adapting pass comes near the optimum from far off.
            learner, (lows, highs) = self._learner({}, 1.0, readings), limits(self._first)
            knobs = map(Knob, self._first, lows + EXCESS, highs + EXCESS, EXCESS, learner.scales, STRIDES)
            free = {name: knob for name, knob in zip(NAMES, knobs, strict=True) if knob.low < knob.high}
            return free, "log_score" if self._evolving._share(learner._errors) < _FADED else "squares"
        trial = self._trial({})
        if self._gain:
            for reading in readings:
                trial._take(reading)
                if trial.scales.size:
                    break
        return {f"theta.{k}": Knob(x, x / 50, x * 50) for k, x in enumerate(trial.scales)}, "squares"

    def _tuned(self, params: Mapping[str, float], readings: list[Reading]) -> Self:
        tuned = self._trial(params)
        tuned._adapt = self._adapt
        if self._evolving and self._adapt:
            anchor = Adaptation.from_array(self._learner(params, 0.0, readings)._progress).mean
            tuned._progress = Adaptation.start(anchor).to_array()
        return tuned


def offline_scales(
    gain: Gain,
    samples: Rows,
    state: Rows,
    operator: Operator,
    weights: ArrayLike = 1.0,
    bounds: tuple[float, float] = (0.2, 5.0),
) -> Array:
    """Return the scales Λ that leave the least of some prediction errors, before any observation.

    They minimise the sum of ‖weights ∘ (I − G(Λ) Z) e‖² over the errors e. That is linear least squares, so
    it is solved exactly, with no model run.

    Parameters
    ----------
    gain, state, operator
        As for `Assimilation`.
    samples
        The errors as rows, such as those of `sample_errors`.
    weights
        The weight of each state, or one for all.
    bounds
        The least and the greatest scale.

    Returns
    -------
    numpy.ndarray
        A scale for each of the gain's parts.

    References
    ----------
    Hoang and Baraille, "Adaptive filter as efficient tool for data assimilation under uncertainties", 2020,
    doi:10.5772/intechopen.92194.

    Examples
    --------
    >>> import numpy as np
    >>> from ssfilters import largescale as ls
    >>> ls.offline_scales(ls.Nudging(0.5), [[1.0, 2.0]], np.zeros(2), np.eye(2)).round(6)
    array([2.])
    """
    flat, layout = as_state(state)
    like_state = (
        layout
        and is_labelled(samples)
        and all(set(f.dims) <= set(samples.dims) for f in layout.fields.values())
    )
    view, blocks = View(operator, flat, None, 0), []
    for error in as_rows("samples", samples, layout if like_state else None)[0]:
        columns = np.vstack([gain.parts(view.tangent(error[None])[0], view), error]) * np.asarray(weights)
        blocks.append(np.linalg.qr(columns.T, mode="r"))
    system = np.vstack(blocks)
    system /= np.abs(system).max() or 1.0
    return np.asarray(optimize.lsq_linear(system[:, :-1], system[:, -1], bounds, method="bvls").x)
