"""Builds a statsmodels model for other data. Trends, regressors, units and starts carry over here alone."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.recursive_ls import RecursiveLS
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents
from statsmodels.tsa.statespace.varmax import VARMAX

from ssfilters.adapters.native import NativeModel
from ssfilters.arrays import Array
from ssfilters.io.dates import fill_gaps, on_grid, regular_grid
from ssfilters.kernels.workspace import MATRICES


class NoClone(NotImplementedError):
    """A model cannot be built for other data."""


def copy_model(model: MLEModel) -> MLEModel:
    """Return a model that can be updated without touching the original. The two share their data."""
    shared = [model.endog, model.exog, model._index, model.ssm.endog]
    memo: dict[int, object] = {id(item): item for item in shared}
    memo[id(model.data)] = copy.copy(model.data)
    for name in ("_representations", "_statespaces", "_kalman_filters", "_kalman_smoothers", "_simulators"):
        memo[id(getattr(model.ssm, name, None))] = {}
    memo.pop(id(None), None)
    copied = copy.deepcopy(model, memo)
    # statsmodels' clone forgets these arguments, and would give new data another start or trend.
    if getattr(model, "use_exact_diffuse", False) and "use_exact_diffuse" not in copied._init_keys:
        copied._init_keys = [*copied._init_keys, "use_exact_diffuse"]
    if isinstance(model, VARMAX) and "trend_offset" not in copied._init_keys:
        copied._init_keys = [*copied._init_keys, "trend_offset"]
    if isinstance(model, ARIMA):
        # It keeps this argument in its specification alone, so its clones would restart the trend.
        copied.trend_offset = model._spec_arima.trend_offset
    return copied


def without_data(model: MLEModel) -> MLEModel:
    """Return a copy that keeps the dates and names alone."""
    model = copy_model(model)
    data = model.data
    data._cache = {name: getattr(data, name) for name in ("ynames", "xnames", "row_labels")}
    model.endog = model.exog = model.ssm.endog = model.orig_endog = model.orig_exog = None
    data.endog = data.exog = data.orig_endog = data.orig_exog = None
    # SARIMAX's specification keeps the data too, and only its constructor reads them.
    for holder in ("_spec", "_params", "_input_exog", "_logs"):
        vars(model).pop(holder, None)
    if isinstance(model, ARIMA):
        specification = model._spec_arima
        specification._model = specification.endog = specification.exog = specification.faux_endog = None
    return model


def regressors(model: MLEModel) -> tuple[Array | None, list[str]]:
    """Return the user's regressors and their names. ARIMA keeps its trend among them."""
    count = int(getattr(model, "k_exog", 0))
    if not count or model.exog is None:
        return None, []
    return np.asarray(model.exog, dtype=float).reshape(model.nobs, -1)[:, -count:], model.exog_names[-count:]


def units(model: MLEModel) -> tuple[Array, Array] | None:
    """Return the means and deviations by which the model has standardised its data, if it has."""
    if isinstance(model, DynamicFactorMQ) and model.standardize:
        return np.asarray(model._endog_mean, dtype=float), np.asarray(model._endog_std, dtype=float)
    return None


def transforms_data(model: MLEModel) -> dict[str, bool]:
    """Say, for each way in which a model may do more with its data than filter them, whether it does."""
    return {
        "differences its data. Pass simple_differencing=False": getattr(model, "simple_differencing", False),
        "reads a series on a right side, where it would be the signal. Use a state, or a regressor": (
            isinstance(model, NativeModel) and model._reads_series
        ),
        "standardises its data. Pass standardize=False": units(model) is not None,
        "takes its start from the data. Pass initialization_method='estimated'": (
            isinstance(model, ExponentialSmoothing)
            and model.initialization_method not in ("estimated", "known")
        ),
    }


def trend_degree(model: MLEModel) -> int:
    """Return the highest power of time in the model's trend."""
    polynomial = (
        model._spec_arima.trend_poly if isinstance(model, ARIMA) else getattr(model, "polynomial_trend", [])
    )
    return int(np.flatnonzero(polynomial).max(initial=0))


def is_library_model(model: MLEModel) -> bool:
    """Say whether the model's `update` is statsmodels' or this package's."""
    return bool(type(model).update.__module__.startswith(("statsmodels.", "ssfilters.")))


def new_data(model: MLEModel, endog: Any, exog: Any, options: dict[str, Any]) -> tuple[Any, Any]:
    """Return the series and the regressors. Any `endog_quarterly` moves from the options to the series."""
    if isinstance(model, NativeModel):
        return model._split(endog, exog)
    quarterly = options.pop("endog_quarterly", None) if isinstance(model, DynamicFactorMQ) else None
    return endog if quarterly is None else model.construct_endog(endog, quarterly)[0], exog


def clone(model: MLEModel, endog: Any, exog: Any = None, **options: Any) -> MLEModel:
    """Return the same specification for other data."""
    if isinstance(model, RecursiveLS):
        return type(model)(endog, exog, **options)
    if isinstance(model, DynamicFactorMQ) and options.get("endog_quarterly") is None:
        options.setdefault("k_endog_monthly", model.k_endog_M)
    if isinstance(model, DynamicFactorMQ) and model.init_t0:
        options.setdefault("init_t0", False)
    if units(model) is not None and options.pop("retain_standardization", False):
        # statsmodels would pass them with the series' names, and refuse data that have none, or others.
        options["standardize"] = units(model)
    if isinstance(model, ExponentialSmoothing) and "initialization_method" not in options:
        # Its own clone forgets a known start.
        options = (_known_start(model) if model.initialization_method == "known" else {}) | options
    try:
        other = model.clone(endog, exog=exog, **options)
    except NotImplementedError as error:
        if type(model).clone is not MLEModel.clone:
            raise error
        raise NoClone(
            f"New data need the model's clone method, which {type(model).__name__} lacks."
        ) from None
    if isinstance(model, UnobservedComponents) and "cycle_period_bounds" not in options:
        other.cycle_frequency_bound = model.cycle_frequency_bound
    return other


def restarted(model: MLEModel, endog: Any, exog: Any = None, **options: Any) -> MLEModel:
    """Clone for unrelated data. A model that was `extended` goes back to its first trend and start."""
    return clone(model, endog, exog, **(getattr(model, "_first_options", {}) | options))


def _related(model: MLEModel, endog: Any, exog: Any, options: dict[str, Any]) -> MLEModel:
    """Clone for data of the same history, with all that was set on the model after it was built."""
    same: dict[str, object] = {}
    if isinstance(model, SARIMAX):
        # A few dates of a regressor may well be constant.
        same["validate_specification"] = False
    if (scaling := units(model)) is not None:
        same["standardize"] = scaling
    other = clone(model, endog, exog, **(same | options))
    other._first_options = getattr(model, "_first_options", {})
    if not is_library_model(model) or other.k_states != model.k_states:
        if model.ssm.initialization is not None and other.ssm.initialization is None:
            other.ssm.initialization = copy.deepcopy(model.ssm.initialization)
        return other
    if not isinstance(model, ExponentialSmoothing) and not any(
        name.startswith("initial") for name in options
    ):
        other.ssm.initialization = copy.deepcopy(model.ssm.initialization)
    other.loglikelihood_burn = model.loglikelihood_burn
    other._loglikelihood_burn = getattr(model, "_loglikelihood_burn", None)
    if model.nobs > 1 and other.nobs > 1:
        for name in set(MATRICES) - set(options):
            old, new = getattr(model.ssm, name), getattr(other.ssm, name)
            if old.shape[-1] == new.shape[-1] == 1:
                setattr(other.ssm, name, old.real.copy())
    return other


def continued_options(model: MLEModel, options: dict[str, Any], joined: bool) -> dict[str, Any]:
    """Return `clone`'s options for the next dates, or if `joined`, for the sample and those."""
    return model._continued(options, joined) if isinstance(model, NativeModel) else options


def appended(model: MLEModel, endog: Any, exog: Any, options: dict[str, Any]) -> MLEModel:
    """Return the model of these data, which are its own and some that follow."""
    return _related(model, endog, exog, continued_options(model, options, True))


def _known_start(model: MLEModel) -> dict[str, object]:
    """Return the options that keep exponential smoothing's start, unless that is estimated."""
    if not isinstance(model, ExponentialSmoothing) or model.initialization_method == "estimated":
        return {}
    parts = {f"initial_{name}": getattr(model, f"_initial_{name}") for name in ("level", "trend", "seasonal")}
    return {"initialization_method": "known", **parts}


def extended(model: MLEModel, endog: Any, exog: Any, options: dict[str, Any], overlap: int = 0) -> MLEModel:
    """Return the model of the data that follow the sample, or that begin with its last `overlap` dates."""
    going_on = _known_start(model)
    first = {} if not going_on or model.initialization_method == "known" else dict.fromkeys(going_on)
    first |= {"initialization_method": model.initialization_method} if first else {}
    if getattr(model, "k_trend", 0) > 0 and hasattr(model, "trend_offset"):
        first["trend_offset"] = model.trend_offset
        going_on["trend_offset"] = model.trend_offset + model.nobs - overlap
    other = _related(model, endog, exog, going_on | continued_options(model, options, False))
    other._first_options = first | other._first_options
    return other


def with_rows(model: MLEModel, rows: Any, options: dict[str, Any], joined: bool) -> MLEModel | None:
    """Return the model with new data, if it reads those in a form of its own."""
    return model._with_rows(rows, options, joined) if isinstance(model, NativeModel) else None


def _labelled_regressors(model: MLEModel) -> Array | pd.DataFrame | None:
    exog, names = regressors(model)
    labelled = exog is not None and isinstance(model.data.orig_endog, pd.Series | pd.DataFrame)
    return pd.DataFrame(exog, model.data.orig_endog.index, names) if labelled else exog


def before(model: MLEModel, date: int) -> MLEModel:
    """Return a model that has taken nothing from its data from this date on, such as a start or a mean."""
    if getattr(model, "simple_differencing", False) or len(model.data.orig_endog) != model.nobs:
        return model
    endog = model.data.orig_endog
    masked = (
        endog.astype(float) if isinstance(endog, pd.Series | pd.DataFrame) else np.array(endog, dtype=float)
    )
    (masked if isinstance(masked, np.ndarray) else masked.iloc)[date:] = np.nan
    if isinstance(model, NativeModel):
        return model._with_gaps(masked)
    options: dict[str, object] = {}
    if _known_start(model) and model.initialization_method != "known":
        options = _known_start(clone(model, model.endog[:date]))
    # The means came from the data if these now have none.
    if units(model) is not None and np.all(np.abs(np.nanmean(model.endog, axis=0)) < 1e-9):
        early = np.asarray(masked, dtype=float).reshape(model.nobs, -1)
        scaling = np.nanmean(early, axis=0), np.nanstd(early, axis=0, ddof=int(hasattr(masked, "index")))
        options = {"standardize": scaling}
    if not is_library_model(model):
        return model
    return _related(model, masked, _labelled_regressors(model), options)


def on_regular_grid(model: MLEModel) -> MLEModel:
    """Return the model itself, or a clone in which each absent date is a missing value."""
    endog = model.data.orig_endog
    if not isinstance(endog, pd.Series | pd.DataFrame) or (
        isinstance(model, NativeModel) and model._times is not None
    ):
        return model
    if isinstance(endog.index, pd.DatetimeIndex | pd.PeriodIndex) and not endog.index.is_monotonic_increasing:
        raise ValueError(
            "The dates are out of order, or some are missing, and a filter runs forward in time. Build the "
            "model on y.sort_index()."
        )
    if not (model._index_generated or isinstance(endog.index, pd.PeriodIndex)):
        return model
    grid = regular_grid(endog.index)
    if grid is None or (len(grid) == len(endog) and not model._index_generated):
        return model
    exog, gaps = _labelled_regressors(model), len(grid) > len(endog)
    advice = "Put the data on a regular index first, for instance with y.asfreq(...)."
    if gaps and (
        getattr(model, "simple_differencing", False) or (isinstance(model, VARMAX) and exog is not None)
    ):
        raise ValueError(f"The dates have gaps, which this model cannot treat as missing values. {advice}")
    if isinstance(exog, pd.DataFrame):
        # A regressor has no effect at a date with nothing observed.
        exog = exog.set_axis(on_grid(endog.index, grid)).reindex(grid, method="ffill")
    try:
        return _related(copy_model(model), fill_gaps(endog), exog, {})
    except NoClone:
        if gaps:
            raise ValueError(
                f"The dates have gaps, and the model has no clone method to fill them. {advice}"
            ) from None
        return model
