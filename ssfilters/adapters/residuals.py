"""statsmodels' residual diagnostics, on the innovations that count: gaps and diffuse dates are left out."""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.tsa.statespace.mlemodel import MLEResults

from ssfilters.adapters.model import BoundModel
from ssfilters.arrays import Array
from ssfilters.plots.style import plain, plottable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Residuals:
    """The standardised innovations of some results."""

    results: MLEResults
    model: BoundModel

    def _stand_in(self, series: int, keep_gaps: bool = False) -> SimpleNamespace:
        """Return what statsmodels' methods read of a results object, for one series."""
        errors = self.results.standardized_forecasts_error[series]
        kept = np.flatnonzero(~np.isnan(errors))
        if kept.size < 4:
            raise ValueError(
                f"Only {kept.size} innovations are past the diffuse start, which is too few to test."
            )
        kept = np.arange(kept[0], kept[-1] + 1) if keep_gaps else kept
        errors, dates = errors[None, kept], self.results.data.dates
        return SimpleNamespace(
            standardized_forecasts_error=errors,
            filter_results=SimpleNamespace(standardized_forecasts_error=errors),
            model=SimpleNamespace(
                k_endog=1,
                seasonal_periods=self.model.period,
                endog_names=[self.model.data.series.names[series]],
            ),
            data=SimpleNamespace(dates=None if dates is None else plottable(dates[kept])),
            nobs=kept.size,
            loglikelihood_burn=0,
            nobs_diffuse=0,
            df_model=self.results.df_model,
            k_diffuse_states=self.results.k_diffuse_states,
        )

    def test(self, test: Callable[..., Array], *arguments: object) -> Array:
        """Run a method of `MLEResults` on each series."""
        return np.concatenate(
            [test(self._stand_in(i), *arguments) for i in range(len(self.model.data.series.names))]
        )

    def plot(
        self, series: int, lags: int, fig: "Figure | None", figsize: Any, options: dict[str, Any]
    ) -> "Figure":
        """Draw statsmodels' diagnostics of one series."""
        options["acf_kwargs"] = {"missing": "conservative", **(options.get("acf_kwargs") or {})}
        stand_in = self._stand_in(series, keep_gaps=True)
        figure: Figure = MLEResults.plot_diagnostics(stand_in, 0, lags, fig, figsize or (10, 7), **options)
        for axis in figure.axes:
            if axis.get_title().startswith("Standardized residual"):
                axis.set_title(plain(axis.get_title().replace(r"\$", "$")))
        if fig is None:
            figure.tight_layout()
        return figure
