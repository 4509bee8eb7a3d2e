"""The plotting methods of a filter's results."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.mlemodel import MLEResults

from ssfilters.plots import series


class PlottedResults(MLEResults):
    """The part of a filter's results that draws. Each method returns a Matplotlib figure."""

    def _frame(self, values: Any, columns: Any) -> pd.DataFrame:
        values = np.asarray(values)[:, None] if np.ndim(values) == 1 else np.asarray(values)
        return pd.DataFrame(values, index=self.model._dates, columns=columns[: values.shape[1]])

    def _observed(self, number: int) -> pd.Series:
        return self._frame(self.filter_results._endog, self.model._labels.series).iloc[:, number]

    def _gain_frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        model = self.model
        return self._frame(self.gain_scale, model.state_names), self._frame(
            self.effective_gain, model._labels.series
        )

    def plot_fit(self, variable: int | str = 0, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot a series with its one-step predictions and their intervals."""
        number = self.model._series_number(variable)
        frame = self.get_prediction().summary_frame(number, alpha).set_axis(self.model._dates)
        skip = max(self.nobs_diffuse if self.nobs_diffuse < self.nobs else 0, self.loglikelihood_burn)
        return series.plot_prediction(self._observed(number), frame.iloc[skip:], 1 - alpha, False, ax)

    def plot_forecast(
        self,
        steps: int = 8,
        variable: int | str = 0,
        alpha: float = 0.05,
        history: int | None = None,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Plot a forecast after the last `history` observations. Options go to `get_forecast`."""
        number = self.model._series_number(variable)
        frame = self.get_forecast(steps, **options).summary_frame(number, alpha)
        if not self.model._pandas:
            frame.index = pd.RangeIndex(self.nobs, self.nobs + len(frame))
        observed = self._observed(number).iloc[-(history or max(60, 6 * len(frame))) :]
        return series.plot_prediction(observed, frame, 1 - alpha, True, ax)

    def plot_gain(self, ax: Any = None) -> Any:
        """Plot `gain_scale` and `effective_gain` by date."""
        return series.plot_gain(*self._gain_frames(), ax)
