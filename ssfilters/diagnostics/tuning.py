"""Whether a filter is tuned, judged by its whitened innovations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ssfilters.arrays import Array
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.plots.series import draw_gain
from ssfilters.plots.style import BLUE, GUIDE, RED, legend, panels, positions

_LEAST_DATES = 8
# Each of the four tests has this level, so a tuned filter fails one about 2% of the time.
LEVEL = 0.005
_ADVICE = {
    "too sluggish": (
        "Surprises are followed by more in the same direction. Raise Q or κ, lower R, or add what the "
        "model lacks."
    ),
    "too jumpy": "Surprises are followed by reversals, so the filter chases noise. Lower Q or κ, or raise R.",
    "too confident": (
        "Surprises are larger than predicted, so the intervals are too narrow. Raise Q and R together."
    ),
    "too cautious": (
        "Surprises are smaller than predicted, so the intervals are too wide. Lower Q and R together."
    ),
    "consistent": "The innovations are white, and of the size that the filter predicts.",
}


@dataclass(frozen=True)
class Tuning:
    """Tests of the whitened innovations, which have a row for each date and NaN where they do not count."""

    innovations: pd.DataFrame
    scales: pd.DataFrame
    effective: pd.DataFrame
    lags: int

    @classmethod
    def _of(
        cls,
        innovations: pd.DataFrame,
        scales: pd.DataFrame,
        effective: pd.DataFrame,
        *,
        lags: int | None,
        period: int,
    ) -> "Tuning":
        """Build it from its three frames. By default the lags span two seasons."""
        dates = int((innovations.count(axis=1) > 0).sum())
        lags = min(max(12, 2 * period), max(dates // 4, 1)) if lags is None else lags
        if dates < _LEAST_DATES or not 1 <= lags < dates:
            raise ValueError(f"{dates} innovations are too few to judge a filter, or to test {lags} lags.")
        return cls(innovations, scales, effective, lags)

    @property
    def _count(self) -> int:
        return int(self.innovations.count().sum())

    @property
    def variance_ratio(self) -> float:
        """The innovations' variance over the predicted one."""
        return float(np.nanmean(self.innovations**2))

    @cached_property
    def autocorrelations(self) -> Array:
        """Their autocorrelations from lag 1, averaged over the series."""
        unit = np.nan_to_num(self.innovations / np.sqrt((self.innovations**2).mean()))
        return np.asarray(
            np.array([np.sum(unit[lag:] * unit[:-lag]) for lag in range(1, self.lags + 1)]) / self._count
        )

    @cached_property
    def findings(self) -> list[str]:
        """Each fault that the tests find, the one of the gain first."""
        scores, faults = self.autocorrelations * np.sqrt(self._count), []
        drift = max(scores[0], scores[:5].sum() / np.sqrt(len(scores[:5])), key=abs)
        if abs(drift) <= stats.norm.isf(LEVEL / 2):
            patterned = stats.chi2.sf(scores @ scores, self.lags) < LEVEL
            drift = max(scores, key=abs) if patterned else 0.0
        if drift:
            faults.append("too sluggish" if drift > 0 else "too jumpy")
        low, high = stats.chi2.ppf([LEVEL / 2, 1 - LEVEL / 2], self._count) / self._count
        if not low <= self.variance_ratio <= high:
            faults.append("too confident" if self.variance_ratio > 1 else "too cautious")
        return faults

    @property
    def verdict(self) -> str:
        """One of "consistent", "too sluggish", "too jumpy", "too confident" and "too cautious"."""
        return self.findings[0] if self.findings else "consistent"

    def summary(self) -> Text:
        """Return the verdict, its evidence, and what to change."""
        lag = int(np.argmax(np.abs(self.autocorrelations)))
        evidence = (
            f"The innovations have {self.variance_ratio:#.3g} times their predicted variance. Their largest "
            f"autocorrelation is {self.autocorrelations[lag]:.2f}, at lag {lag + 1}."
        )
        verdict = " and ".join(self.findings) or self.verdict
        return paragraphs(f"The filter is {verdict}. {_ADVICE[self.verdict]} {evidence}")

    def plot(self, columns: int = 2) -> Any:
        """Draw the normalised innovations, their autocorrelation, their running variance and the gain."""
        figure, (sizes, correlations, running, gain) = panels(4 // columns, columns, height=3.3)
        counts = self.innovations.count(axis=1)
        squares, counts = (self.innovations**2).sum(axis=1)[counts > 0], counts[counts > 0]
        dates = positions(squares.index)
        band = {"color": BLUE, "alpha": 0.15, "linewidth": 0, "label": "95% band"}
        sizes.fill_between(dates, 0, stats.chi2.isf(0.05, counts), step="mid", **band)
        outside = (squares > stats.chi2.isf(0.05, counts)).to_numpy()
        sizes.scatter(dates, squares, s=7, color=np.where(outside, RED, BLUE))
        sizes.set_title(f"Normalised innovations v'F⁻¹v: {outside.mean():.0%} outside", loc="left")
        lags, margin = np.arange(1, self.lags + 1), 1.96 / np.sqrt(self._count)
        correlations.axhspan(-margin, margin, **band)
        correlations.bar(
            lags,
            self.autocorrelations,
            width=0.4,
            color=np.where(np.abs(self.autocorrelations) > margin, RED, BLUE),
        )
        correlations.set(xlabel="lag", xticks=lags[:: -(-self.lags // 12)])
        correlations.set_title("Autocorrelation", loc="left")
        total, skip = counts.cumsum().to_numpy(), min(4, len(dates) - 1)
        running.fill_between(
            dates[skip:], *(stats.chi2.ppf(q, total[skip:]) / total[skip:] for q in (0.025, 0.975)), **band
        )
        running.plot(dates[skip:], (squares.cumsum() / total).iloc[skip:], color=BLUE)
        running.axhline(1.0, **GUIDE)
        running.set_title("Variance so far, over the predicted one", loc="left")
        for axis in (sizes, correlations, running):
            legend(axis)
        draw_gain(gain, self.scales, self.effective)
        figure.suptitle(str(self.summary()), x=0.01, ha="left", fontsize="medium")
        return figure
