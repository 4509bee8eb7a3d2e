"""Carrying a filter's results over to more data, or to other data."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEResults

from ssfilters.arrays import as_floats
from ssfilters.io.dates import date_text
from ssfilters.io.frames import in_order
from ssfilters.statespace.engine.future import future_exog, trend_options


class ContinuedResults(MLEResults):
    """The part of a filter's results that takes new data."""

    # Whether the standard errors were computed on these results' own data.
    _own_errors = True

    def _following(self, endog: Any, exog: Any, options: dict[str, Any]) -> tuple[Any, Any]:
        """Return new data with the dates that follow the sample, and its column names.

        Uneven times go into `options`.
        """
        model = self.model
        names = list(model._labels.series)
        if getattr(model.model, "simple_differencing", False):
            raise NotImplementedError(
                "A model with simple_differencing=True has dropped the data needed to go on."
            )
        endog = in_order(endog, names) if isinstance(endog, pd.DataFrame) else endog
        values = as_floats("endog", endog)
        if (
            values.size == 0
            or values.ndim > 2
            or values.size % len(names)
            or (values.ndim == 2 and values.shape[1] != len(names))
        ):
            raise ValueError(
                f"New data need one or more rows of {len(names)} series, not the shape {values.shape}."
            )
        values = values.reshape(-1, len(names))
        exog = future_exog(model.model, exog, len(values))
        own_times = hasattr(model.model, "_future_index")
        if own_times:
            if (
                options.setdefault(
                    "times", endog.index if isinstance(endog, pd.Series | pd.DataFrame) else None
                )
                is None
            ):
                raise ValueError("New data need their times: as their index, or as times=.")
            endog = values
        if not model._pandas or (model._index_generated and not own_times):
            return values, exog
        index = model._labels_for(self.nobs, self.nobs + len(values) - 1, None, options)[2]
        if (
            isinstance(endog, pd.Series | pd.DataFrame)
            and len(endog) == len(index)
            and not endog.index.equals(index)
        ):
            raise ValueError(
                f"New data must have the dates that follow the sample, {date_text(index[0])} to "
                f"{date_text(index[-1])}, but they run from {date_text(endog.index[0])} to "
                f"{date_text(endog.index[-1])}. Fill gaps with NaN."
            )
        frame = pd.DataFrame(values, index=index, columns=np.atleast_1d(model.endog_names))
        exog = None if exog is None else pd.DataFrame(exog, index=index, columns=model.model.exog_names)
        return frame.iloc[:, 0] if len(names) == 1 else frame, exog

    def _carried_to(self, other: Any, refit: bool, fit_kwargs: dict[str, Any] | None) -> Any:
        with other.fix_params(self._fixed_params):
            if refit:
                options = {"start_params": self._values, "includes_fixed": True, **self._fit_options}
                return other.fit(**{**options, **(fit_kwargs or {})})
            if fit_kwargs:
                raise ValueError("fit_kwargs have no effect without refit=True.")
            results = other.filter(self._values, includes_fixed=True)
        results.cov_type, results._own_errors = self.cov_type, False
        results._identified, results._resolved = self._identification, self._resolved
        results._covariances = {self.cov_type: self._conditional(self.cov_type)}
        note = " They and the estimates are those of the data that were fitted, not of these."
        results.cov_kwds = {"description": self.cov_kwds["description"].removesuffix(note) + note}
        results.converged, results._fit_options = self.converged, self._fit_options
        results._criterion = self._criterion
        return results

    def apply(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: Any = None,
        copy_initialization: bool = False,
        **options: Any,
    ) -> Any:
        """Run the filter with these parameters on other data, or refit it there."""
        other = self.model.clone(endog, exog=exog, **options)
        if copy_initialization:
            other._restart(self.filter_results._realization.start)
        return self._carried_to(other, refit, fit_kwargs)

    def append(
        self,
        endog: Any,
        exog: Any = None,
        refit: bool = False,
        fit_kwargs: Any = None,
        copy_initialization: bool = False,
        **options: Any,
    ) -> Any:
        """Return results for the sample and the data that follow it."""
        model, old = self.model, self.filter_results._endog
        endog, exog = self._following(endog, exog, options)
        options = getattr(model.model, "_appended_arguments", dict)(options)
        joined = np.vstack([old, np.reshape(np.asarray(endog), (len(endog), -1))])
        exog = None if exog is None else np.vstack([model.model.exog, exog])
        if isinstance(endog, pd.Series | pd.DataFrame):
            index = (
                options["times"] if "times" in options else model._get_prediction_index(0, len(joined) - 1)[3]
            )
            frame = pd.DataFrame(joined, index=index, columns=np.atleast_1d(model.endog_names))
            joined = frame.iloc[:, 0] if model.k_endog == 1 else frame
            exog = None if exog is None else pd.DataFrame(exog, index=index, columns=model.model.exog_names)
        other = model.clone(joined, exog=exog, **options)
        other._restart(self.filter_results._realization.start if copy_initialization else model._resume)
        return self._carried_to(other, refit, fit_kwargs)

    def extend(self, endog: Any, exog: Any = None, fit_kwargs: Any = None, **options: Any) -> Any:
        """Return results for the data after the sample alone, from the state that the filter reached."""
        model, output = self.model, self.filter_results
        endog, exog = self._following(endog, exog, options)
        going_on = {**trend_options(model.model), **getattr(model.model, "_extended_arguments", dict)()}
        other = model.clone(endog, exog=exog, **{**going_on, **options})
        bridge = model._bridge(self._values, len(endog), exog, options)
        other._restart(bridge.cross(output._carry) if bridge else output._carry)
        return self._carried_to(other, False, fit_kwargs)
