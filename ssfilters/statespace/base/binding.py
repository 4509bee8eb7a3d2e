"""How a filter stands in for its model: the data, the dates, and the members that reach the matrices."""

import copy
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData
from statsmodels.tsa.base.tsa_model import get_prediction_index
from statsmodels.tsa.statespace.mlemodel import MLEModel

from ssfilters.arrays import Array
from ssfilters.io.dates import date_text
from ssfilters.kernels.core import MATRICES
from ssfilters.kernels.runner import Carry
from ssfilters.statespace.engine.checks import check_finite
from ssfilters.statespace.engine.reader import Reader, copy_model
from ssfilters.statespace.engine.realization import Labels

_SHARED = ("data", "endog", "exog", "nobs", "k_endog", "k_states", "k_constant", "_data_attr")
_READABLE = {
    *MATRICES,
    "k_endog",
    "k_states",
    "k_posdef",
    "nobs",
    "endog",
    "shapes",
    "time_invariant",
    "initialization",
}


class _Matrices:
    """`filter.ssm`: the model's matrices, without the methods that would run the plain Kalman filter."""

    _complex_endog = False

    def __init__(self, owner: "BoundModel") -> None:
        self._owner = owner
        self.loglikelihood_burn = owner.loglikelihood_burn

    def __getitem__(self, key: Any) -> Any:
        return self._owner[key]

    def __getattr__(self, name: str) -> Any:
        if name not in _READABLE:
            raise AttributeError(
                f"A filter's ssm holds its matrices alone, and has no {name!r}: statsmodels' recursions "
                "would ignore the filter's gain. Use the filter's own loglike, filter, smooth or simulate."
            )
        return getattr(self._owner._current_model().ssm, name)


class _DateNames:
    def __init__(self, index: Any, first: int) -> None:
        self._index, self._first = index, first

    def __call__(self, t: int) -> str:
        t += self._first
        if self._index is None:
            return f"step {t}"
        return (
            date_text(self._index[t])
            if t < len(self._index)
            else f"step {t - len(self._index) + 1} of the forecast"
        )


def _no_option(name: str) -> Any:
    def refuse(self: Any, *arguments: Any, **options: Any) -> NoReturn:
        raise NotImplementedError(
            f"{name} has no meaning here: a filter runs its own engine, which has no such option."
        )

    refuse.__doc__ = "Not available: the engine has no such option."
    return refuse


def _passed_on(name: str) -> Any:
    def change(self: "BoundModel", *arguments: Any, **options: Any) -> None:
        getattr(self.model, name)(*arguments, **options)
        self._restart(None)

    change.__doc__ = getattr(MLEModel, name).__doc__
    return change


def _setting(name: str) -> property:
    def put(self: "BoundModel", value: Any) -> None:
        setattr(self.model, name, value)
        self._restart(None)

    return property(lambda self: getattr(self.model, name), put)


class BoundModel(MLEModel):
    """An `MLEModel` with the data and dates of another, of which it keeps a private copy."""

    endog: Array
    _fixed_params: dict[str, float] | None

    def _bind(self, model: Any, diffuse: str) -> None:
        # statsmodels' constructor would parse the dates again, and repeat its warnings.
        self._reader = Reader(model, diffuse)
        self._share()
        self._init_keys: list[str] = []
        self._has_fixed_params = False
        self._fixed_params = self._params_index = self._fixed_params_index = self._free_params_index = None
        self.endog = np.asarray(self.endog, dtype=float)
        self._restart(None)
        check_finite(self.endog, self._labels)

    def _share(self) -> None:
        shared = vars(self.model).items()
        self.__dict__.update(
            {name: value for name, value in shared if name in _SHARED or name.startswith("_index")}
        )

    def _restart(self, resume: Carry | None) -> None:
        """Start from this state, or from the model's own start, and forget all that was worked out."""
        self._resume = resume
        self.__dict__.pop("_engine", None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_engine"}

    @property
    def model(self) -> Any:
        """The filter's own copy of its model."""
        return self._reader.model

    def _current_model(self) -> Any:
        """Return the model with the parameters that were last evaluated."""
        engine = self.__dict__.get("_engine")
        if engine is not None and engine.params is not None:
            self._reader.update(engine.params[: engine.count])
        return self.model

    @property
    def ssm(self) -> Any:
        """The model's matrices."""
        return _Matrices(self)

    def __getitem__(self, key: Any) -> Any:
        return self._current_model()[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self.model[key] = value
        self._restart(self._resume)

    @property
    def state_names(self) -> list[str]:
        """The model's names for its states."""
        return list(self.model.state_names)

    @property
    def loglikelihood_burn(self) -> int:
        """The count of first dates that the likelihood leaves out."""
        return 0 if self._resume else self._reader.burn

    @loglikelihood_burn.setter
    def loglikelihood_burn(self, value: int) -> None:
        self.model.loglikelihood_burn = self.model._loglikelihood_burn = value
        self._restart(self._resume)

    initialization = _setting("initialization")
    initial_variance = _setting("initial_variance")
    initialize_known = _passed_on("initialize_known")
    initialize_stationary = _passed_on("initialize_stationary")
    initialize_approximate_diffuse = _passed_on("initialize_approximate_diffuse")
    tolerance = property(_no_option("tolerance"), _no_option("tolerance"))
    initialize_statespace = _no_option("initialize_statespace")
    set_conserve_memory = _no_option("set_conserve_memory")
    set_filter_method = _no_option("set_filter_method")
    set_inversion_method = _no_option("set_inversion_method")
    set_smoother_output = _no_option("set_smoother_output")
    set_stability_method = _no_option("set_stability_method")

    def predict(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not available: predictions belong to results."""
        raise NotImplementedError(
            "Predictions belong to results. Call filter.fit().predict(), or filter.filter(params).predict()."
        )

    @classmethod
    def from_formula(cls, *arguments: Any, **options: Any) -> NoReturn:
        """Not available: a filter takes a model."""
        raise NotImplementedError("A filter takes a state-space model, which a formula cannot describe.")

    @property
    def _pandas(self) -> bool:
        return isinstance(self.data, PandasData)

    @property
    def _dates(self) -> Any:
        """The index that figures by date carry."""
        return self.data.row_labels if self._index_generated and self._pandas else self._index

    def _labels_from(self, first: int) -> Labels:
        names = self.endog_names
        series = tuple(map(str, names if isinstance(names, list) else [names]))
        return Labels(_DateNames(self._dates if self._pandas else None, first), series)

    @property
    def _labels(self) -> Labels:
        return self._labels_from(0)

    def _series_number(self, variable: int | str) -> int:
        series = self._labels.series
        if variable not in (*series, *range(len(series))):
            raise ValueError(f"There is no series {variable!r}. The series are {list(series)}.")
        return series.index(variable) if isinstance(variable, str) else variable

    def _by_date(self, values: Array, columns: Any = None, squeeze: bool = True) -> Any:
        single = squeeze and values.shape[1] == 1
        if not self._pandas:
            return values[:, 0] if single else values
        frame = pd.DataFrame(values, index=self._dates, columns=np.atleast_1d(columns or self.endog_names))
        return frame.iloc[:, 0] if single else frame

    def _position(self, date: Any) -> int:
        place = self._get_index_loc(date)[0]
        return int(place.start if isinstance(place, slice) else place)

    def _anchor(self, anchor: Any) -> int:
        named = {None: 0, "start": 0, "end": self.nobs}
        first = named[anchor] if anchor in named else self._position(anchor)
        if not -self.nobs <= first <= self.nobs:
            raise ValueError(f"The anchor {anchor!r} lies outside the sample.")
        return int(first + self.nobs if first < 0 else first)

    def _get_prediction_index(self, start: Any, end: Any, index: Any = None, silent: bool = False) -> Any:
        generated, unlabelled = self._index_generated, self._index_none
        if (
            generated
            and not unlabelled
            and max((p for p in (start, end) if isinstance(p, int)), default=0) >= self.nobs
        ):
            # Labels that cannot be continued give way to positions.
            generated = False
        return get_prediction_index(
            start, end, self.nobs, self._index, index, silent, unlabelled, generated, self.data
        )

    def _before(self, date: int) -> Self:
        """Return the filter with all its data from this date on missing."""
        early = copy.copy(self)
        early.endog = np.where(np.arange(self.nobs)[:, None] < date, self.endog, np.nan)
        return early

    def _without_data(self) -> Self:
        other = copy.copy(self)
        other._reader = copy.copy(self._reader)
        vars(other._reader).pop("space", None)
        other._reader.model = model = copy_model(self.model)
        data = model.data
        data._cache = {name: getattr(data, name) for name in ("ynames", "xnames", "row_labels")}
        model.endog = model.exog = model.ssm.endog = model.orig_endog = model.orig_exog = None
        data.endog = data.exog = data.orig_endog = data.orig_exog = None
        for holder in ("_spec", "_spec_arima", "_params"):
            # SARIMAX's specification keeps the data too, and only its constructor reads it.
            vars(model).pop(holder, None)
        other._share()
        return other
