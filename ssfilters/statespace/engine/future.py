"""A model's matrices beyond its sample, and the model for data that follow it."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from statsmodels.tsa.statespace.varmax import VARMAX

from ssfilters.arrays import Array, as_floats
from ssfilters.io.frames import in_order
from ssfilters.kernels.core import MATRICES, Moments
from ssfilters.kernels.runner import Carry
from ssfilters.statespace.engine.realization import Realization


def future_exog(model: Any, exog: Any, steps: int) -> Array | None:
    """Check the regressors for the dates after the sample."""
    count = int(getattr(model, "k_exog", 0))
    if count == 0:
        if exog is not None:
            raise ValueError("exog was given, but the model has no regressors.")
        return None
    needed = (
        f"The model has regressors, so it needs their future values: pass exog with shape ({steps}, {count})"
    )
    if exog is None:
        raise ValueError(f"{needed}.")
    values = as_floats("exog", in_order(exog, model.exog_names or []))
    if values.shape != (steps, count) and not (
        values.ndim < 2 and values.size == steps * count and 1 in (steps, count)
    ):
        raise ValueError(f"{needed}, not {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError("exog holds NaN or infinity. A forecast needs every future value of the regressors.")
    return values.reshape(steps, count)


def trend_options(model: Any, shift: int = 0) -> dict[str, int]:
    """Return the argument that makes a clone's time trend go on from the end of the sample."""
    has_trend = getattr(model, "k_trend", 0) > 0 and hasattr(model, "trend_offset")
    return {"trend_offset": model.trend_offset + model.nobs + shift} if has_trend else {}


def varmax_intercepts(model: Any, values: Array, exog: Array) -> Array:
    """Return the intercepts from the last date of the sample on. Each needs the next date's regressors."""
    blank = np.zeros((len(exog) + 1, model.k_endog))
    clone = model.clone(blank, exog=np.vstack([exog[:1], exog]), **trend_options(model, -1))
    clone.update(values, transformed=True, includes_fixed=True)
    intercepts: Array = np.nan_to_num(clone.ssm.state_intercept.T.real)
    return intercepts


class Bridge(NamedTuple):
    """What the last prediction lacks until the next date's time or regressors are known."""

    transition: Array
    intercept: Array
    noise: Array

    def cross(self, carry: Carry) -> Carry:
        """Return the state on the other side."""
        carry = carry._replace(moments=carry.moments.copy(), transition=self.transition @ carry.transition)
        moments = Moments.of(carry.moments, len(self.transition))
        moments.mean[:] = self.transition @ moments.mean + self.intercept
        moments.cov[:] = self.transition @ moments.cov @ self.transition.T + self.noise
        moments.diffuse[:] = self.transition @ moments.diffuse
        moments.reach[:] = np.maximum(moments.reach, np.linalg.norm(moments.diffuse, axis=1))
        return carry


def bridge_to(model: Any, values: Array, steps: int, exog: Any, options: dict[str, Any]) -> Bridge | None:
    """Return the rest of the step out of the sample, for a model that cannot take it alone."""
    if isinstance(model, VARMAX) and model.k_exog:
        first = varmax_intercepts(
            model, values, np.reshape(np.asarray(future_exog(model, exog, steps)), (steps, -1))[:1]
        )[0]
        return Bridge(np.eye(model.k_states), first, np.zeros((model.k_states,) * 2))
    bridge: Bridge | None = model._bridge(values, steps, options) if hasattr(model, "_bridge") else None
    return bridge


def future_matrices(
    model: Any, values: Array, realization: Realization, steps: int, exog: Any, options: dict[str, Any]
) -> dict[str, Array]:
    """Return all the matrices for `steps` further dates. `options` may give some, with time last."""
    options = dict(options)
    extend_kwargs = options.pop("extend_kwargs", None)
    options.pop("extend_model", None)
    exog = future_exog(model, exog, steps)
    unknown = set(options) - set(MATRICES) - set(getattr(model, "_future_arguments", ()))
    if unknown:
        raise TypeError(f"Unknown keyword arguments: {sorted(unknown)}.")
    if isinstance(model, VARMAX) and exog is not None:
        options.setdefault("state_intercept", varmax_intercepts(model, values, exog)[1:].T)
    elif (
        exog is not None
        or set(realization.varying) - set(options)
        or (options and hasattr(model, "_space"))
        or hasattr(model, "_bridge")
    ):
        with contextlib.suppress(NotImplementedError):
            options = model._get_extension_time_varying_matrices(
                values, exog, steps, extend_kwargs, transformed=True, includes_fixed=True, **options
            )
    matrices = {}
    for name, known in realization.matrices.items():
        shape = (*known.shape[1:], steps)
        if name not in options:
            if len(known) > 1:
                raise ValueError(
                    f"{name} changes with the date, so pass its future values with shape {shape}."
                )
            matrices[name] = known
            continue
        given = np.real(np.asarray(options[name])).astype(float)
        if given.shape not in (shape, shape[:-1], (*shape[:-1], 1)):
            raise ValueError(f"The future values of {name} need the shape {shape}, not {given.shape}.")
        matrices[name] = np.moveaxis(given.reshape(*shape[:-1], -1), -1, 0)
    return matrices
