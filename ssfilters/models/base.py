"""What the package's own models share: checks of their arguments, and verbs that run on its engine."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ssfilters.adapters.native import NativeModel
from ssfilters.api.filter import Filter
from ssfilters.arrays import Array, as_floats
from ssfilters.core.estimate import Estimate
from ssfilters.io.dates import date_text, fill_gaps
from ssfilters.kernels.workspace import MATRICES

_UNKNOWN_ENTRIES = "To estimate entries of it, use NonlinearModel with params, or a statsmodels model."


def count_states(name: str, square: Any) -> int:
    """Return the size of a matrix that takes the state to the state, and may change by date."""
    # An array is not copied here, as it may be too large and about to be refused.
    shape = square.shape if hasattr(square, "shape") else as_floats(name, square, _UNKNOWN_ENTRIES).shape
    if len(shape) > 1 and shape[0] != shape[1]:
        raise ValueError(f"{name} must be square, with time last if it changes by date, not {shape}.")
    return int((*shape, 1)[0])


def constructor_arguments(given: dict[str, Any], *data: str) -> dict[str, Any]:
    """Return what a clone repeats of a constructor's `locals()`: all but the arguments that hold `data`."""
    return {name: value for name, value in given.items() if name not in ("self", "__class__", *data)}


def as_endog(endog: Any, keep_dates: bool = False) -> Any:
    """Return the data as floats with time first, on a regular grid if they have dates."""
    if isinstance(endog, pd.Series | pd.DataFrame):
        try:
            data = endog.astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"endog must hold numbers, with any dates as its index: {error}") from None
    else:
        data = as_floats("endog", endog)
        # Each date's values may come as a column vector.
        data = data[..., 0] if data.ndim == 3 and data.shape[2] == 1 else data
    if data.ndim not in (1, 2) or data.size == 0:
        raise ValueError(
            f"endog must have a row for each date and a column for each series, not the shape {data.shape}."
        )
    return data if keep_dates else fill_gaps(data)


def as_exog(exog: Any, endog: Any, given_dates: int) -> Any:
    """Return the regressors on the grid of `as_endog`'s data, which had `given_dates` rows before."""
    if exog is None:
        return None
    if len(exog) != given_dates:
        raise ValueError(f"exog has {len(exog)} rows, but endog has {given_dates}.")
    if len(endog) > given_dates:
        if not isinstance(exog, pd.Series | pd.DataFrame):
            raise ValueError("The dates have gaps, so exog needs the same index as endog.")
        exog = exog.reindex(endog.index, method="ffill")
    if isinstance(endog, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(exog).set_axis(endog.index).astype(float)
        return frame.rename(columns=lambda name: name if isinstance(name, str) else f"x{name + 1}")
    return np.asarray(exog, dtype=float).reshape(given_dates, -1)


def as_matrices(name: str, given: Any, shape: tuple[int, ...], dates: int | None) -> Array:
    """Return a checked matrix or vector, with a last axis for its dates."""
    values = as_floats(name, given.toarray() if sparse.issparse(given) else given, _UNKNOWN_ENTRIES)
    if values.ndim == 0 and (len(shape) == 1 or shape == (1, 1)):
        values = np.full(shape, values)
    elif values.ndim == 1 and len(shape) == 2 and 1 in shape and values.size == max(shape):
        values = values.reshape(shape)
    elif shape == (1,) and values.shape == (dates,):
        values = values[None]
    if values.shape not in (shape, (*shape, 1), (*shape, dates)):
        varying = f", or {(*shape, dates)} if it changes by date (time last)" if dates else ""
        raise ValueError(f"{name} must have the shape {shape}{varying}, not {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} holds NaN or infinity.")
    return values.reshape(*shape, -1)


def as_inputs(inputs: Any, dates: int) -> Array:
    """Return checked controls, with a row for each date."""
    values = as_floats("inputs", inputs)
    if values.ndim not in (1, 2) or len(values) != dates or not values.size:
        raise ValueError(f"inputs must have a row for each of the {dates} dates.")
    if not np.isfinite(values).all():
        raise ValueError("inputs hold NaN or infinity.")
    return values.reshape(dates, -1)


def _through_kalman(name: str) -> Callable[..., Any]:
    """Return a method of `Kalman(model)` as the model's own. Build that filter once to call it many times."""

    @functools.wraps(getattr(Filter, name), assigned=("__name__", "__doc__"))
    def verb(self: "Model", *arguments: Any, **options: Any) -> Any:
        return getattr(Filter(self), name)(*arguments, **options)

    return verb


class Model(NativeModel):
    """A model whose verbs are those of its Kalman filter."""

    def _dated_arguments(self) -> dict[str, Array]:
        """Return the arguments that change by date, with time last."""
        given = {**self._arguments}
        given |= {name: value.start for name, value in given.items() if isinstance(value, Estimate)}
        dated = {}
        for name in MATRICES:
            values, axes = np.asarray(given.get(name)), 1 if name.endswith("intercept") else 2
            values = values[None] if axes == values.ndim == len(getattr(self.ssm, name)) == 1 else values
            if values.ndim > axes and values.shape[-1] == self.nobs:
                dated[name] = values
        if self._arguments.get("inputs") is not None:
            dated["inputs"] = np.reshape(self._arguments["inputs"], (self.nobs, -1)).T
        return dated

    def _with_dated(self, options: dict[str, Any], dates: int) -> dict[str, Any]:
        """Check that `options` renew all that changes by date, and return the arguments of a clone."""
        for name, values in self._dated_arguments().items():
            if name not in options:
                shape = (dates, len(values)) if name == "inputs" else (*values.shape[:-1], dates)
                raise ValueError(
                    f"{name} changes with the date, so pass its values for the new dates with shape {shape}."
                )
            if isinstance(self._arguments[name], Estimate) and not isinstance(options[name], Estimate):
                options = {**options, name: Estimate("scalar", options[name])}
        return {**self._arguments, **options}

    def _continued(self, options: dict[str, Any], joined: bool) -> dict[str, Any]:
        whole = dict(options)
        if joined:
            for name, old in self._dated_arguments().items():
                if name == "inputs" and name in options:
                    whole[name] = np.vstack([old.T, np.reshape(options[name], (-1, len(old)))])
                elif name in options:
                    whole[name] = np.concatenate(
                        [old, np.reshape(options[name], (*old.shape[:-1], -1))], axis=-1
                    )
        return whole

    def clone(self, endog: Any, exog: Any = None, **options: Any) -> Self:
        """Return the same model for other data. Whatever changes by date must be given anew.

        Parameters
        ----------
        endog
            The other observations.
        exog
            Their regressors, if the model has any.
        **options
            Arguments of the constructor to replace.

        Returns
        -------
        Model
            A new model. This one is unchanged.
        """
        if getattr(self, "k_exog", 0) and exog is None:
            raise ValueError(
                f"The model has regressors, so pass exog with shape ({len(endog)}, {self.k_exog})."
            )
        options = options if exog is None else options | {"exog": exog}
        return type(self)(endog, **self._with_dated(options, len(endog)))

    def _with_gaps(self, endog: Any) -> Self:
        exog = {} if self.data.orig_exog is None else {"exog": self.data.orig_exog}
        return type(self)(endog, **exog, **self._arguments)

    def _date(self, t: int) -> str:
        return f"step {t}" if self.data.row_labels is None else date_text(self.data.row_labels[t])

    @property
    def _series(self) -> list[str]:
        return [str(name) for name in np.atleast_1d(self.endog_names)]

    def _name_states(self, names: Sequence[str] | None, count: int) -> list[str]:
        if names is not None and len(set(names)) != count:
            raise ValueError(f"state_names must hold {count} different names, not {list(names)}.")
        return [f"state.{i}" for i in range(count)] if names is None else [str(name) for name in names]

    sample = _through_kalman("sample")
    fit = _through_kalman("fit")
    filter = _through_kalman("filter")
    smooth = _through_kalman("smooth")
    loglike = _through_kalman("loglike")
    loglikeobs = _through_kalman("loglikeobs")
    score = _through_kalman("score")
    score_obs = _through_kalman("score_obs")
    hessian = _through_kalman("hessian")
    observed_information_matrix = _through_kalman("observed_information_matrix")
    opg_information_matrix = _through_kalman("opg_information_matrix")
    simulate = _through_kalman("simulate")
    impulse_responses = _through_kalman("impulse_responses")
