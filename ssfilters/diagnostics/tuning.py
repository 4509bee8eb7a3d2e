"""Whether a filter is tuned, judged by its whitened innovations."""

import itertools
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from ssfilters.arrays import Array, Mask
from ssfilters.diagnostics import innovations as tests
from ssfilters.diagnostics.text import Text, paragraphs, three_digits
from ssfilters.io.dates import date_text
from ssfilters.plots.series import plot_gain
from ssfilters.plots.style import BLUE, GUIDE, RED, Figure, annotate, panels, plain, positions, shade

LEAST_DATES = 8
# Each of the tests has this level, which several series share. A tuned filter fails one about 2% of
# the time.
LEVEL = 0.005
_ADVICE = {
    "missing a season": (
        "Innovations are correlated with those one season earlier. Give the model a season, or let the one "
        "that it has change."
    ),
    "too sluggish": (
        "Innovations are followed by more in the same direction. Raise Q or κ, lower R, or add what the "
        "model lacks."
    ),
    "too jumpy": "Errors are followed by reversals, so the filter chases noise. Lower Q or κ, or raise R.",
    "too confident": (
        "Innovations are larger than predicted, so the intervals are too narrow. Raise Q and R together."
    ),
    "too cautious": (
        "Innovations are smaller than predicted, so the intervals are too wide. Lower Q and R together."
    ),
    "outliers": (
        "A few innovations are far larger than the filter's density allows, and they distort the "
        "estimates and the intervals."
    ),
    "changing variance": (
        "Innovations are larger in some periods than in others, so the intervals are too narrow in some and "
        "too wide in the rest."
    ),
    "consistent": (
        "The innovations are white, of the size that the filter predicts, and show no outliers and no change "
        "of variance."
    ),
}
# For a changing variance, and for that or outliers. An `Observation` may give other advice, by these keys.
_CURES = {
    "cure for variance": "If they grow with the level, take logarithms.",
    "cure": "The Robust filter allows for outliers, shifts and a changing variance.",
    "cure for confidence": "",
}
_DATA_FAULTS = ("outliers", "changing variance")
_LISTED = 3


def _gain_and_size(values: Array, usable: Mask, lags: int, period: int, level: float) -> list[str]:
    """Return the faults of gain and size that remain when the dates that an outlier disturbs are left out."""
    versions = values, np.where(usable[:, None], values, np.nan)
    drifts = {np.sign(tests.drift(version, lags, level)) for version in versions}
    excesses = {tests.excess_variance(version, level) for version in versions}
    seasonal = all(tests.is_seasonal(version, lags, period, level) for version in versions)
    found = {
        "missing a season": seasonal,
        # A season makes correlations at the other lags too, which then say nothing of the gain.
        "too sluggish": drifts == {1} and not seasonal,
        "too jumpy": drifts == {-1} and not seasonal,
        "too confident": excesses == {1},
        "too cautious": excesses == {-1},
    }
    return [fault for fault, holds in found.items() if holds]


def tested_lags(innovations: pd.DataFrame, lags: int | None, period: int) -> int:
    """Return the lags to test, if there are enough innovations. By default they span two seasons."""
    dates = int((innovations.count(axis=1) > 0).sum())
    if lags is None:
        lags = max(min(max(12, 2 * period), dates // 4), period if dates >= 2.5 * period else 1)
    if dates < LEAST_DATES or not 1 <= lags < dates:
        raise ValueError(f"{dates} innovations are too few to judge a filter, or to test {lags} lags.")
    return lags


@dataclass(frozen=True)
class Tuning:
    """Tests of the whitened innovations, which have a row for each date and NaN where they do not count.

    Whitening mixes several series. `marginal` has each one's innovations over their own standard deviation,
    by which a fault is laid to a series.
    """

    innovations: pd.DataFrame
    scales: pd.DataFrame
    effective: pd.DataFrame
    lags: int
    marginal: pd.DataFrame
    _period: int
    _advice: Mapping[str, str]
    # Whether the rows are drawn one after another, as their times may overlap or lie years apart.
    _in_turn: bool = False

    @property
    def variance_ratio(self) -> float:
        """The innovations' variance over the predicted one."""
        return float(np.nanmean(self.innovations**2))

    @cached_property
    def autocorrelations(self) -> Array:
        """Their autocorrelations from lag 1, averaged over the series."""
        return tests.autocorrelations(self.innovations.to_numpy(float), self.lags)

    @property
    def _level(self) -> float:
        """The level for one series. With several, half of `LEVEL` goes to the tests that pool them."""
        series = self.innovations.shape[1]
        return LEVEL if series == 1 else LEVEL / 2 / series

    @cached_property
    def _marked(self) -> tuple[Mask, Mask]:
        """The outliers, and the dates that none disturbs."""
        own = self.marginal.to_numpy(float)
        marked = np.hstack([tests.outliers(column[:, None], self._level) for column in own.T])
        if own.shape[1] > 1:
            # A value can be usual alone, and impossible beside the other series'.
            joint = tests.outliers(self.innovations.to_numpy(float), LEVEL / 2)
            marked |= joint & ~tests.aftermath(marked)[:, None]
        return tests.without_echoes(marked, own), ~tests.aftermath(marked)

    @property
    def outliers(self) -> pd.DataFrame:
        """Each outlier's `date`, `series` and `size` in predicted standard deviations, the largest first."""
        dates, series = np.nonzero(self._marked[0])
        columns = {
            "date": self.marginal.index[dates],
            "series": self.marginal.columns[series],
            "size": self.marginal.to_numpy()[dates, series],
        }
        return pd.DataFrame(columns).sort_values("size", key=np.abs, ascending=False, ignore_index=True)

    @cached_property
    def by_series(self) -> dict[str, list[str]]:
        """The faults of each series, by its name."""
        (marked, usable), faults = self._marked, {}
        for i, (name, column) in enumerate(self.marginal.items()):
            values = column.to_numpy(float)
            found = _gain_and_size(values[:, None], usable, self.lags, self._period, self._level)
            correlated = tests.drift(values[:, None], self.lags, self._level) != 0
            # A spell of high variance shows as outliers too, so they stay in unless there is only one.
            tested = values if marked.any(axis=1).sum() > 1 and marked[:, i].any() else values[usable]
            changes = tests.variance_changes(tested, self._level, correlated and bool(found))
            faults[str(name)] = found + list(itertools.compress(_DATA_FAULTS, [marked[:, i].any(), changes]))
        return faults

    @cached_property
    def findings(self) -> list[str]:
        """Each fault that the tests find in any series or in all together, the one of the gain first."""
        found = {fault for faults in self.by_series.values() for fault in faults}
        if len(self.by_series) > 1:
            values, usable = self.innovations.to_numpy(float), self._marked[1]
            found.update(_gain_and_size(values, usable, self.lags, self._period, LEVEL / 2))
        return [fault for fault in _ADVICE if fault in found]

    @property
    def verdict(self) -> str:
        """The first of the `findings`, or "consistent".

        The faults are "missing a season", "too sluggish", "too jumpy", "too confident", "too cautious",
        "outliers" and "changing variance".
        """
        return self.findings[0] if self.findings else "consistent"

    def _named(self, fault: str) -> str:
        names = [name for name, faults in self.by_series.items() if fault in faults]
        where = "in" if fault in _DATA_FAULTS else "for"
        return f"{fault} {where} {', '.join(names)}" if names and len(self.by_series) > 1 else fault

    def summary(self) -> Text:
        """Return the verdict, its evidence, and what to change."""
        of_filter = " and ".join(self._named(fault) for fault in self.findings if fault not in _DATA_FAULTS)
        data_faults = [fault for fault in self.findings if fault in _DATA_FAULTS]
        of_data = " and ".join(map(self._named, data_faults))
        lag, largest = int(np.argmax(np.abs(self.autocorrelations))), self.outliers[:_LISTED]
        listed = ", ".join(f"{date_text(date)} ({size:+.1f})" for date, _, size in largest.itertuples(False))
        advice = {**_ADVICE, **_CURES, **self._advice}
        due = "changing variance" in self.findings, of_data, "too confident" in self.findings
        cures = dict.fromkeys(advice[key] for key in itertools.compress(_CURES, due))
        sentences = [
            f"The filter is {of_filter or self.verdict}." if of_filter or not of_data else "",
            f"The innovations show {of_data}." if of_data else "",
            *(advice[fault] for fault in dict.fromkeys([self.verdict, *data_faults])),
            *cures,
            f"The largest outliers, in standard deviations: {listed}." if listed else "",
            f"The innovations have {three_digits(self.variance_ratio)} times their predicted variance. Their "
            f"largest autocorrelation up to lag {self.lags} is {self.autocorrelations[lag]:.2f}, at lag "
            f"{lag + 1}.",
        ]
        return paragraphs(" ".join(filter(None, sentences)))

    def plot(self, columns: int = 2) -> "Figure":
        """Draw the normalised innovations, their autocorrelation, their running variance and the gain."""
        figure, (sizes, correlations, running, gain) = panels(4 // columns, columns, height=3.3)
        innovations, scales, effective = (
            frame.reset_index(drop=True) if self._in_turn else frame
            for frame in (self.innovations, self.scales, self.effective)
        )
        counts = innovations.count(axis=1)
        squares, counts = (innovations**2).sum(axis=1)[counts > 0], counts[counts > 0]
        dates = positions(squares.index)
        band = shade(alpha=0.15) | {"label": "95% band"}
        sizes.fill_between(dates, 0, stats.chi2.isf(0.05, counts), step="mid", **band)
        outside = (squares > stats.chi2.isf(0.05, counts)).to_numpy()
        sizes.scatter(dates, squares, s=7, color=np.where(outside, RED, BLUE))
        annotate(sizes, f"Normalised innovations v'F⁻¹v: {outside.mean():.0%} outside")
        lags, margin = np.arange(1, self.lags + 1), 1.96 / np.sqrt(counts.sum())
        correlations.axhspan(-margin, margin, **band)
        colours = np.where(np.abs(self.autocorrelations) > margin, RED, BLUE)
        correlations.bar(lags, self.autocorrelations, width=0.4, color=colours)
        annotate(correlations, "Autocorrelation", xlabel="lag", xticks=lags[:: -(-self.lags // 12)])
        total, skip = counts.cumsum().to_numpy(), min(4, len(dates) - 1)
        running.fill_between(
            dates[skip:], *(stats.chi2.ppf(q, total[skip:]) / total[skip:] for q in (0.025, 0.975)), **band
        )
        running.plot(dates[skip:], (squares.cumsum() / total).iloc[skip:], color=BLUE)
        running.axhline(1.0, **GUIDE)
        annotate(running, "Variance so far, over the predicted one")
        plot_gain(scales, effective, gain)
        figure.suptitle(
            plain(textwrap.fill(self.summary(), 65 * columns)), x=0.01, ha="left", fontsize="medium"
        )
        return figure
