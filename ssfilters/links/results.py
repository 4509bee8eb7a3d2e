"""The results of a filter with a link. Its predictions and errors are in the data's units."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, wraps
from typing import TYPE_CHECKING, Any, NoReturn, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ssfilters.adapters.data import ByDate
from ssfilters.adapters.front import Prediction
from ssfilters.api.output import FilterOutput, time_last
from ssfilters.api.results import FilterResults
from ssfilters.arrays import Array, Seed
from ssfilters.core.distribution import Predictive
from ssfilters.diagnostics.gain_test import GainTest
from ssfilters.gaussian.passes import Passes
from ssfilters.inference.bands import doubt_within
from ssfilters.inference.forecast import band_frame
from ssfilters.io.dates import DataNotice
from ssfilters.links.gain_test import gain_test
from ssfilters.links.observation import LinkObservation
from ssfilters.links.stage import link_family, link_reports
from ssfilters.notices import notify
from ssfilters.options import check_alpha, choose
from ssfilters.plots.series import plot_prediction

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ssfilters.adapters.front import Predictions


def _no_noise(self: object) -> NoReturn:
    """Not available: a value is not its signal plus a noise."""
    raise NotImplementedError(
        "A count or a gamma value is no signal plus a noise, so "
        "there is none to smooth. Use quantile_residuals()."
    )


class LinkOutput(FilterOutput):
    """`kalman_gain` is that of the normal pseudo-observations, on the link's scale."""

    smoothed_measurement_disturbance = smoothed_measurement_disturbance_cov = property(_no_noise)
    smoothing_error = property(_no_noise)

    @cached_property
    def _predicted(self) -> Predictive:
        return self._passes.in_sample("predicted", False)

    @property
    def forecasts(self) -> Array:
        """The values' one-step means."""
        return self._predicted.means.T

    @property
    def forecasts_error(self) -> Array:
        """The values less those."""
        return np.asarray(self.endog - self.forecasts)

    @property
    def forecasts_error_cov(self) -> Array:
        """Their covariances. A value whose signal is diffuse has an infinite variance."""
        return time_last(self._predicted.covs)

    @property
    def smoothed_forecasts(self) -> Array:
        """The values' means, given all the data."""
        return self._passes.in_sample("smoothed", False).means.T


def _signal_moments(which: str, passes: Passes) -> list[Array]:
    signal, matrices = passes.in_sample(which, signal=True), passes.fixed.matrices
    return [
        signal.means + matrices["obs_intercept"],
        np.abs(signal.covs + matrices["obs_cov"]).diagonal(0, 1, 2),
    ]


class LinkPrediction(Prediction):
    """Predictions that also give their probabilities."""

    def _of_each(self, figure: Callable[[Array], Array], counts: ArrayLike) -> pd.DataFrame:
        given = np.array(counts, ndmin=1)
        if given.ndim > 1 or not np.isfinite(given).all():
            raise ValueError(f"counts must be a finite number or a list of them, not {counts!r}.")
        return self._table(
            np.array([figure(np.full(self._predictive.means.shape, float(value))) for value in given]), given
        )

    def _review_growth(self) -> None:
        """Give a notice of the first step at which the rate's growing variance has doubled a mean."""
        means, errors = self._predictive.means, self._predictive.errors
        with np.errstate(all="ignore"):
            squares = 1 + (errors**2 - means * self._predictive.family.discrete) / means**2
            doubled = np.nonzero(np.isfinite(squares) & (squares > 4 * squares[0]) & (means > 2 * means[0]))[
                0
            ]
        if doubled.size:
            notify(
                DataNotice(
                    f"From step {doubled[0] + 1} on, the rate's growing uncertainty more than doubles the "
                    "forecast's mean. Use the quantiles, or a level with no slope under steady_mean."
                )
            )

    def pmf(self, counts: ArrayLike) -> pd.DataFrame:
        """Return the probability of each of these counts, with a row for each date."""
        if not (self._predictive.family.discrete or getattr(self._predictive, "whole", False)):
            raise NotImplementedError("Only whole numbers have probabilities of their own. Use cdf.")
        return self._of_each(lambda value: np.exp(self._predictive.log_density(value)), counts)

    def cdf(self, counts: ArrayLike) -> pd.DataFrame:
        """Return the probability of at most each of these values, with a row for each date."""
        return self._of_each(self._predictive.cdf, counts)


class LinkResults(FilterResults):
    """Results whose predictions, intervals and paths are those of the data. States are on the link's scale.

    What `get_prediction` and `get_forecast` return also has `cdf(values)`, and for counts `pmf(counts)`. With
    exposures or trials by date, every method that takes new dates takes theirs as `exposure=` or `trials=`.
    """

    _output_class = LinkOutput
    _prediction_class = LinkPrediction

    def __getattr__(self, name: str) -> Any:
        member = super().__getattr__(name)
        if name != "plot_components":
            return member

        @wraps(member)
        def plot_components(*args: Any, **options: Any) -> "Figure":
            # statsmodels draws a normal band about the predictions, which for small counts goes below zero.
            figure: Figure = member(*args, **options)
            alpha = options.get("alpha", args[1] if len(args) > 1 else 0.05)
            for ax in (ax for ax in figure.axes if ax.get_title() == "Predicted vs observed"):
                ax.clear()
                self.plot_fit(alpha=alpha, ax=ax)
            return figure

        return plot_components

    @property
    def _innovations(self) -> Array:
        return np.asarray(self.forecasts_error.T[self._fit.passes.counted])

    def get_forecast(self, steps: Any = 1, signal_only: bool = False, **options: Any) -> "Predictions":
        """Forecast as `FilterResults.get_forecast` does, with a notice if a far tail rules the mean."""
        found = super().get_forecast(steps, signal_only, **options)
        found.review()
        if not (signal_only or getattr(self._fit.problem.model, "drift", None)):
            cast(LinkPrediction, found)._review_growth()  # noqa: SLF001
        return found

    def quantile_residuals(self, seed: Seed = None) -> ByDate:
        """Return randomised quantile residuals, which are independent and standard normal if the model holds.

        Parameters
        ----------
        seed
            A number or a NumPy generator. Without one they are `standardized_forecasts_error`, which the
            summary's tests, `tuning` and `plot_diagnostics` use.

        Returns
        -------
        numpy.ndarray or pandas.Series or pandas.DataFrame
            By date, with NaN at a gap and where a date resolves a diffuse direction.

        Examples
        --------
        >>> import ssfilters as ssf, statsmodels.api as sm
        >>> model = sm.tsa.UnobservedComponents([3, 1, 4, 1, 5], "random walk")
        >>> ssf.Counts(model).filter([0.01]).quantile_residuals(seed=0)[1:] > 0
        array([False,  True, False,  True])
        """
        passes = self._fit.passes
        assert isinstance(passes.observation, LinkObservation)
        return self._data.by_date(passes.observation.residuals(passes.history, passes.counted, seed=seed))

    def rate(
        self, which: str = "smoothed", alpha: float = 0.05, estimation_error: bool | None = None
    ) -> pd.DataFrame:
        """Return the mean for a unit of exposure, or the chance of a success, with its band.

        Parameters
        ----------
        which
            `"smoothed"` uses all the data, `"filtered"` those up to each date, and `"predicted"` those
            before it.
        alpha
            The share that the band leaves out. It has none of the family's noise.
        estimation_error
            Whether it includes the estimates' error. By default it does after `fit`.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary_frame`, under each series' name if there are several. A rate of which the
            data say nothing yet is NaN, and its band is all that it can be.

        Examples
        --------
        >>> import ssfilters as ssf, statsmodels.api as sm
        >>> model = sm.tsa.UnobservedComponents([12, 9, 11, 8], "random walk")
        >>> print(ssf.Counts(model, "binomial", trials=40).filter([0.0]).rate()["mean"].round(2).iloc[0])
        0.25
        """
        choose("which", which, ("smoothed", "filtered", "predicted"))
        check_alpha(alpha)
        passes, matrices = self._fit.passes, self._fit.passes.fixed.matrices
        family, signal = link_family(passes.fixed), passes.in_sample(which, signal=True)
        covs = np.abs(signal.covs + matrices["obs_cov"])
        signal = replace(signal, means=signal.means + matrices["obs_intercept"], covs=covs)
        (weights, centres, variances), known = signal.parts, np.isfinite(signal.errors)
        each = (np.where(known[..., None], part, 0.0) for part in (centres, variances))
        rates, spreads = (
            part.reshape(weights.shape)
            for part in family.rate_moments(next(each).reshape(-1, 1), next(each).reshape(-1, 1, 1))
        )
        mean = (weights * rates).sum(axis=2)
        spread = np.sqrt((weights * (spreads + (rates - mean[..., None]) ** 2)).sum(axis=2))
        if doubt := doubt_within(self._fit, partial(_signal_moments, which), estimation_error):
            plain, signal = signal.errors, signal.doubted(doubt)
            spread *= np.divide(signal.errors, plain, out=np.ones_like(plain), where=known & (plain > 0))
        figures = *np.where(known, [mean, spread], np.nan), *family.rate(signal.limits(alpha))
        return band_frame(figures, self._data.dates, self._data.series.names, squeeze=True)

    def plot_rate(
        self, variable: int | str = 0, which: str = "smoothed", alpha: float = 0.05, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot a series over its exposure or trials, with its `rate`.

        Parameters
        ----------
        variable
            The series, by name or position.
        which, alpha
            As for `rate`.
        ax
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        number, series = self._data.series_number(variable), len(self._data.series.names)
        frame = self.rate(which, alpha).iloc[:, 4 * number : 4 * number + 4]
        frame = (frame.droplevel(0, axis=1) if series > 1 else frame).iloc[
            0 if which == "smoothed" else self._learning_dates() :
        ]
        sizes = link_reports(self._fit.passes.history.reports, series)[-1][:, number]
        observed = self._observed(number) / np.where(sizes > 0, sizes, np.nan)
        return plot_prediction(observed, frame.dropna(), 1 - alpha, False, ax, f"{which} rate")

    def test_gain(self, reps: int = 199, seed: Seed = None, progress: bool | None = None) -> GainTest:
        """Test κ = 1 as `FilterResults.test_gain` does, with any dispersion free under both hypotheses."""
        return gain_test(self._fit, reps, seed, progress)

    def export(self, dt: object = None) -> NoReturn:
        """Not available: such data have no R, and no steady gain."""
        raise NotImplementedError(
            "Behind a link, as for counts, the noise depends on the mean. So there is no R or steady gain to "
            "export. Use online()."
        )
