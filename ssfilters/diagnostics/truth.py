"""A filter's errors against known states, and whether its covariance tells their size."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from ssfilters.diagnostics.text import Text, paragraphs, three_digits
from ssfilters.diagnostics.tuning import LEVEL
from ssfilters.plots.style import BLUE, RED, Figure, annotate, panels, plain, positions, shade

# The test counts on this share of the freedom. The rest allows for fitted parameters, a linearised model, and
# a tail that is longer than χ²'s.
_TRUSTED = 0.5
_RULED_OUT = (
    "Some errors lie where its covariance allows none. A noise of zero does that, so give each sensor and "
    "state a positive one."
)
_ADVICE = {
    "consistent": "The errors are too near the stated size, or too few, to show a fault.",
    "too confident": (
        "The errors are larger than its covariance states. If the innovations are consistent, a sensor has a "
        "bias or a slow error that the model lacks. Otherwise raise Q and R."
    ),
    "too cautious": "The errors are smaller than its covariance states. Lower Q and R together.",
}


@dataclass(frozen=True)
class TruthComparison:
    """The filtered states against the true ones.

    Attributes
    ----------
    errors, spreads
        By time and state: the estimate less the truth, and the filter's own standard deviation.
    nees
        By time, the normalised estimation error squared e'P⁻¹e over the known states. If the filter is
        right, its mean is their count. It is infinite for an error in a direction in which P has no variance.
    ranks
        By time, the rank of that P, which takes the count's place if P is singular.
    freedom
        How many independent squares the NEES are worth together, as the filter's own errors last.
    """

    errors: pd.DataFrame
    spreads: pd.DataFrame
    nees: pd.Series
    ranks: pd.Series
    freedom: float

    @property
    def rmse(self) -> pd.Series:
        """Each state's root mean squared error."""
        return ((self.errors**2).mean() ** 0.5).rename("rmse")

    @property
    def ratio(self) -> float:
        """The mean NEES per known state, which should be 1."""
        total, count = float(self.nees.sum()), int(self.ranks.sum())
        # A filter that claims to know the states is right, or infinitely wrong.
        return total / count if count else total or 1.0

    @property
    def verdict(self) -> str:
        """By whether that differs clearly from 1: "too confident", "too cautious" or "consistent"."""
        if len(self.nees) < 3 and self.ratio < np.inf:
            raise ValueError(f"{len(self.nees)} true values are too few to judge a filter's covariance.")
        freedom = max(_TRUSTED * self.freedom, 1.0)
        low, high = stats.chi2.ppf([LEVEL / 2, 1 - LEVEL / 2], freedom) / freedom
        return "too confident" if self.ratio > high else "too cautious" if self.ratio < low else "consistent"

    def summary(self) -> Text:
        """Return each state's error beside the stated one, and the verdict."""
        stated = (self.spreads.where(self.errors.notna()) ** 2).mean() ** 0.5
        table = pd.DataFrame({"rmse": self.rmse, "stated": stated, "mean error": self.errors.mean()})
        words = f"The filter is {self.verdict}: its mean NEES per state is {three_digits(self.ratio)}. "
        words += _RULED_OUT if np.isinf(self.ratio) else _ADVICE[self.verdict]
        return paragraphs(table.to_string(float_format="{:.3g}".format), words)

    def plot(self) -> "Figure":
        """Draw the NEES, and each state's error within two of the filter's standard deviations."""
        figure, (top, *axes) = panels(1 + self.errors.shape[1], height=2.2, sharex=True)
        several = isinstance(self.nees.index, pd.MultiIndex)
        times = np.arange(len(self.nees)) if several else positions(self.nees.index)
        limits = stats.chi2.isf(0.05, self.ranks.clip(lower=1))
        outside = self.nees.to_numpy() > limits
        top.fill_between(times, 0, limits, step="mid", **shade(alpha=0.15), label="95% band")
        top.scatter(times, self.nees, s=5, color=np.where(outside, RED, BLUE))
        annotate(top, f"{self.verdict.capitalize()}. NEES is outside at {outside.mean():.0%} of times")
        for ax, (name, errors) in zip(axes, self.errors.items(), strict=True):
            spreads = 2 * self.spreads[name].to_numpy()
            ax.fill_between(times, -spreads, spreads, **shade())
            ax.plot(times, errors, color=BLUE, linewidth=0.9)
            # A vague start would flatten all the rest.
            reach = 1.5 * max(np.nanquantile(spreads, 0.95), errors.abs().quantile(0.99))
            ax.set_ylim((-reach, reach) if reach > 0 else None)
            ax.set_title(f"Error of {plain(name)}, and two standard deviations", loc="left")
        axes[-1].set_xlabel("true values, log after log" if several else "time")
        return figure
