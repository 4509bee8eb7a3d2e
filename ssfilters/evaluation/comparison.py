"""Backtests side by side, each tested against the Kalman filter's."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import fft, stats

from ssfilters.adapters.data import Date
from ssfilters.arrays import Array
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.estimation.checks import check_same_data
from ssfilters.estimation.criteria import long_run_cov
from ssfilters.evaluation.backtest import Backtest, Forecaster, as_filter, backtest
from ssfilters.filters.kalman import Kalman
from ssfilters.forecasting.results import AutoResults
from ssfilters.plots.style import GUIDE, legend, panels, plain, positions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Forecasts that differ by less than this share of their errors are the same, up to the fits' precision.
_SAME = 1e-3
_LEAST_ORIGINS = 8
# The fastest cosine that measures the variance has a half-period of so many horizons.
_SPAN = 1.5
# Each tested loss, and the column of its statistic.
_LOSSES = {"squared error": "dm", "CRPS": "dm_crps"}


def least_origins(horizon: int) -> int:
    """Return the fewest origins with which the test holds its level."""
    return max(_LEAST_ORIGINS, math.ceil(2 * _SPAN * horizon))


def diebold_mariano(gaps: Array, horizon: int) -> tuple[float, float]:
    """Return the statistic and the two-sided p-value for a mean difference in loss of zero.

    At one step the variance is Newey and West's, since a wrong model's losses are autocorrelated. Forecasts
    of several steps overlap, and that estimate is then too small and too noisy for Student's law on all the
    origins. So it is the mean square of the slowest cosine coefficients, with one degree of freedom each.
    """
    count = gaps.size
    if horizon == 1:
        freedom = count - 1
        variance = long_run_cov((gaps - gaps.mean())[:, None])[0, 0] / freedom
    else:
        freedom = max(int(min(0.4 * count ** (2 / 3), count / (_SPAN * horizon))), 2)
        variance = np.mean(fft.dct(gaps, norm="ortho")[1 : freedom + 1] ** 2)
    with np.errstate(divide="ignore"):
        statistic = gaps.mean() * np.sqrt(count / variance) if gaps.any() else 0.0
    return float(statistic), float(2 * stats.t.sf(abs(statistic), freedom))


@dataclass(frozen=True)
class Comparison:
    """Several filters' backtests, each tested against one of them.

    Attributes
    ----------
    backtests
        Each filter's `Backtest`, by name.
    baseline
        The name of the one that the others are tested against.
    """

    backtests: dict[str, Backtest]
    baseline: str

    def _losses(self, name: str, loss: str = "squared error") -> pd.Series:
        """Return the mean loss at each origin, less the baseline's, in units of the naive error."""
        base = self.backtests[self.baseline].forecasts
        own, other = (
            rows["crps"] / base["naive_error"]
            if loss == "CRPS"
            else ((rows["actual"] - rows["mean"]) / base["naive_error"]) ** 2
            for rows in (self.backtests[name].forecasts, base)
        )
        return (own - other).groupby(base["origin"]).mean()

    def _horizon(self, name: str) -> int:
        return int(self.backtests[name].forecasts["step"].max())

    def _obstacle(self, name: str, loss: str) -> str | None:
        """Say why a filter cannot be tested against the baseline, if it cannot."""
        own, base = (self.backtests[key].forecasts for key in (name, self.baseline))
        compared = ["mean", "lower", "upper"] if loss == "CRPS" else ["mean"]
        gaps = (own[compared] - base[compared]).abs().max(axis=1)
        apart, errors = ((d**2).groupby(base["series"]).mean() for d in (gaps, base["actual"] - base["mean"]))
        if (apart <= _SAME**2 * errors).all():
            return f"the forecasts are those of {self.baseline}"
        losses, horizon = self._losses(name, loss), self._horizon(name)
        if len(losses) < least_origins(horizon):
            return (
                f"{len(losses)} origins are too few for a test at a horizon of {horizon}, which needs "
                f"{least_origins(horizon)}. Start earlier, or shorten the horizon"
            )
        if not np.isfinite(losses).all():
            return "a forecast is not finite, or a series is constant before the first origin"
        return None

    def _test(self, name: str, loss: str) -> tuple[float, float]:
        if self._obstacle(name, loss):
            return math.nan, math.nan
        return diebold_mariano(self._losses(name, loss).to_numpy(), self._horizon(name))

    @property
    def table(self) -> pd.DataFrame:
        """The scores, and Diebold and Mariano's tests of squared errors (`dm`) and of the CRPS (`dm_crps`).

        A negative statistic beats the baseline. It and its p-value are NaN where no test was run: for the
        baseline, for the same forecasts as its own, and with fewer origins than 8 or than three horizons.
        """
        table = pd.DataFrame({name: test.scores for name, test in self.backtests.items()}).T
        for loss, column in _LOSSES.items():
            table[[column, f"{column}_pvalue"]] = [self._test(name, loss) for name in self.backtests]
        first = ["rmse", "mase", "log_score", "coverage", "dm", "dm_pvalue"]
        return table[[*first, *table.columns.drop(first)]]

    def _verdict(self, name: str, statistic: float, pvalue: float) -> str:
        if pvalue < 0.05:
            return f"{name} is {'better' if statistic < 0 else 'worse'} than {self.baseline}."
        return f"{name} does not clearly differ from {self.baseline}."

    def summary(self) -> Text:
        """Return the table, which differences are clear, and which could not be tested."""
        table, lines = self.table, []
        untested: dict[tuple[str, str], list[str]] = {}
        for loss, column in _LOSSES.items():
            if tested := list(table[[column, f"{column}_pvalue"]].dropna().itertuples()):
                lines.append(f"By {loss}, at the 5% level: " + " ".join(self._verdict(*t) for t in tested))
        for name in table.index.drop(self.baseline):
            obstacles = {loss: why for loss in _LOSSES if (why := self._obstacle(name, loss))}
            for loss, why in list(obstacles.items())[-1:]:
                scope = "" if len(obstacles) == len(_LOSSES) else f" by {loss}"
                untested.setdefault((scope, why), []).append(str(name))
        lines += [f"No test of {', '.join(names)}{scope}: {why}." for (scope, why), names in untested.items()]
        return paragraphs(table.to_string(float_format="{:.4g}".format, na_rep=""), *lines)

    def plot(self) -> "Figure":
        """Draw each filter's RMSE by horizon, and its running loss against the baseline."""
        figure, (by_step, running) = panels(1, 2)
        for name, test in self.backtests.items():
            by_step.plot(test.by_step["rmse"], marker="o", label=plain(name))
            losses = self._losses(name).cumsum()
            running.plot(positions(losses.index), losses)
        by_step.set(xlabel="steps ahead", xticks=test.by_step.index[:: -(-len(test.by_step) // 12)])
        by_step.set_title("RMSE", loc="left")
        running.axhline(0, **GUIDE)
        running.set_title(f"Running squared error, less that of {plain(self.baseline)}", loc="left")
        legend(by_step)
        return figure


def _by_class(filters: Sequence[Forecaster]) -> dict[str, Forecaster]:
    names = [
        "auto" if isinstance(other, AutoResults) else type(as_filter(other)).__name__ for other in filters
    ]
    numbered = [f"{name} {k + 1}" if names.count(name) > 1 else name for k, name in enumerate(names)]
    return dict(zip(numbered, filters, strict=True))


def compare(
    filters: Mapping[str, Forecaster] | Sequence[Forecaster],
    start: Date | None = None,
    horizon: int = 1,
    *,
    baseline: str | None = None,
    **options: Any,
) -> Comparison:
    """Backtest filters of the same data, and test each against a baseline by Diebold and Mariano's test.

    Parameters
    ----------
    filters
        Anything that `backtest` takes, by name or in a list. A list is named by their classes.
    start, horizon
        As for `backtest`.
    baseline
        The baseline's name. By default the first `Kalman` among the filters, or else one added on the first
        filter's model.
    **options
        Passed to `backtest`.

    Returns
    -------
    Comparison
        The scores and the tests.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import ssfilters as ssf
    >>> model = sm.tsa.UnobservedComponents(ssf.datasets.load("nile"), "local level")
    >>> ssf.compare([ssf.GainScaled(model, 0.5)], start=80).table.index.tolist()
    ['Kalman baseline', 'GainScaled']
    """
    given = dict(filters) if isinstance(filters, Mapping) else _by_class(filters)
    if not given or baseline not in (None, *given):
        raise ValueError(f"compare needs filters, and a baseline that is one of them: {list(given)}.")
    built = {name: as_filter(other) for name, other in given.items()}
    check_same_data([other.endog for other in built.values()])
    proper = {name: built[name] for name, other in given.items() if not isinstance(other, AutoResults)}
    given |= proper
    baseline = baseline or next((name for name, other in proper.items() if isinstance(other, Kalman)), None)
    if baseline is None:
        first = next(iter((proper or built).values()))
        given = {(baseline := "Kalman baseline"): Kalman(first.model), **given}
    return Comparison(
        {name: backtest(other, start, horizon, **options) for name, other in given.items()}, baseline
    )
