"""The methods of a filter's results that predict and simulate."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace import mlemodel

from ssfilters.kernels.runner import Carry
from ssfilters.options import choose
from ssfilters.statespace.engine import prediction
from ssfilters.statespace.engine.realization import Realization


class ForecastingResults(mlemodel.MLEResults):
    """The part of a filter's results that looks ahead."""

    def _ahead(
        self, first: int, stop: int, exog: Any, options: dict[str, Any], start: Carry | None = None
    ) -> Realization:
        """Return the filter from date `first` to `stop`, which may lie past the sample."""
        output, model = self.filter_results, self.model
        start = output._carry_at(first) if start is None else start
        ahead: Realization = model._spanning(
            output._realization, self._values, first, stop, start, exog, options
        )
        return ahead

    def get_prediction(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        information_set: str = "predicted",
        signal_only: bool = False,
        index: Any = None,
        exog: Any = None,
        **options: Any,
    ) -> Any:
        """Predict within and beyond the sample, as statsmodels does.

        From `dynamic` on, and past the sample, intervals are those of the filter's own simulated paths.
        A model with matrices that change by date takes their future values as keyword arguments.
        """
        choose("information_set", information_set, ("predicted", "filtered", "smoothed"))
        first, stop, labels = self.model._labels_for(0 if start is None else start, end, index, options)
        split = self.nobs
        if isinstance(dynamic, str | datetime.date | pd.Period):
            split = self.model._position(dynamic)
        elif dynamic is not False and dynamic is not None:
            split = first + (0 if dynamic is True else int(dynamic))
        if split < 0:
            raise ValueError("Dynamic prediction cannot begin before the first observation.")
        split = min(split, self.nobs)
        if information_set == "smoothed" and split < min(stop, self.nobs):
            raise ValueError("Smoothed predictions use all the data, so they cannot be dynamic.")
        known = (
            prediction.in_sample(self.filter_results, information_set, signal_only) if first < split else None
        )
        ahead = None
        if stop > split:
            realization = self._ahead(split, stop, exog, options)
            ahead = prediction.look_ahead(
                realization, stop - split, self.model._labels_from(split), signal_only
            )
        outlook = prediction.join(known, ahead, first, split, stop)
        return mlemodel.PredictionResultsWrapper(
            prediction.Prediction(self, outlook, labels, information_set, signal_only)
        )

    def get_forecast(self, steps: Any = 1, signal_only: bool = False, **options: Any) -> Any:
        """Forecast a number of steps, or up to a date, with intervals."""
        if isinstance(steps, int | np.integer):
            if steps < 1:
                raise ValueError(f"steps must be at least 1, not {steps}.")
            steps = self.nobs + int(steps) - 1
        return self.get_prediction(self.nobs, steps, signal_only=signal_only, **options)

    def forecast(self, steps: Any = 1, signal_only: bool = False, **options: Any) -> Any:
        """Return the means of `get_forecast`."""
        return self.get_forecast(steps, signal_only, **options).predicted_mean

    def simulate(
        self,
        nsimulations: int,
        measurement_shocks: Any = None,
        state_shocks: Any = None,
        initial_state: Any = None,
        anchor: Any = None,
        repetitions: int | None = None,
        exog: Any = None,
        **options: Any,
    ) -> Any:
        """Draw paths from the filter's density, given the data before `anchor`. See `Filter.simulate`."""
        if measurement_shocks is not None or state_shocks is not None:
            twin = self._twin("Simulation from given shocks")
            return twin.simulate(
                nsimulations,
                measurement_shocks,
                state_shocks,
                initial_state,
                anchor,
                repetitions,
                exog,
                **options,
            )
        first = self.model._anchor(anchor)
        output = self.filter_results
        return self.model._draw(
            output._realization,
            self._values,
            output._carry_at(first),
            first,
            nsimulations,
            initial_state,
            repetitions,
            exog,
            options,
        )
