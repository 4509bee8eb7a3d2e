"""Backtests side by side, each tested against the Kalman filter's."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.evaluation.automatic.combination import AutoResults
from ssfilters.evaluation.backtest import Backtest, as_filter, backtest
from ssfilters.filters.kalman import Kalman
from ssfilters.plots.style import GUIDE, legend, panels, plain, positions
from ssfilters.statespace.engine.checks import check_same_data
from ssfilters.statespace.search.criteria import long_run_cov


@dataclass(frozen=True)
class Comparison:
    """Several filters' `backtests`, and the name of the `baseline` among them."""

    backtests: dict[str, Backtest]
    baseline: str

    def _losses(self, name: str) -> pd.Series:
        """Return the mean squared error at each origin, less the baseline's, in units of the naive error."""
        own, base = (self.backtests[key].forecasts for key in (name, self.baseline))
        gaps = ((own["actual"] - own["mean"]) ** 2 - (base["actual"] - base["mean"]) ** 2) / base[
            "naive_error"
        ] ** 2
        return gaps.groupby(base["origin"]).mean()

    def _test(self, name: str) -> list[float]:
        gaps, horizon = self._losses(name).to_numpy(), int(self.backtests[name].forecasts["step"].max())
        count = len(gaps)
        if np.abs(gaps).max() < 1e-4 or count <= 2 * horizon:
            return [0.0, 1.0]
        spread = long_run_cov((gaps - gaps.mean())[:, None], 2 * (horizon - 1))[0, 0]
        # Harvey, Leybourne and Newbold's correction for short samples.
        statistic = gaps.sum() * np.sqrt(
            (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count / spread
        )
        return [statistic, 2 * stats.t.sf(abs(statistic), count - 1)]

    @property
    def table(self) -> pd.DataFrame:
        """The scores, and Diebold and Mariano's test of squared errors.

        A negative `dm` beats the baseline. Its variance is Newey and West's even at one step, since a wrong
        model's losses are autocorrelated.
        """
        table = pd.DataFrame({name: test.scores for name, test in self.backtests.items()}).T
        table[["dm", "dm_pvalue"]] = [self._test(name) for name in self.backtests]
        return table

    def summary(self) -> Text:
        """Return the table, and which differences are clear."""
        table = self.table
        clear = table[table["dm_pvalue"] < 0.05]
        verdicts = [
            f"{name} is {'better' if dm < 0 else 'worse'} than {self.baseline}."
            for name, dm in clear["dm"].items()
        ]
        return paragraphs(
            table.to_string(float_format="{:.4g}".format),
            "At the 5% level: " + (" ".join(verdicts) or f"no filter differs from {self.baseline}."),
        )

    def plot(self) -> Any:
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


def _by_class(filters: Sequence[Any]) -> dict[str, Any]:
    names = [
        "auto" if isinstance(other, AutoResults) else type(as_filter(other)).__name__ for other in filters
    ]
    numbered = [f"{name} {k + 1}" if names.count(name) > 1 else name for k, name in enumerate(names)]
    return dict(zip(numbered, filters, strict=True))


def compare(
    filters: Mapping[str, Any] | Sequence[Any],
    start: Any = None,
    horizon: int = 1,
    *,
    baseline: str | None = None,
    **options: Any,
) -> Comparison:
    """Backtest filters of the same data, and test each against a baseline. Options go to `backtest`.

    Each is anything that `backtest` takes. A list is named by their classes. The baseline is by default the
    first `Kalman` among them, or else one added on the first filter's model.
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
