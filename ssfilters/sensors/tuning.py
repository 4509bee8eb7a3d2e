"""Whether a filter is tuned for each of its sensors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import stats

from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.diagnostics.tuning import Tuning
from ssfilters.plots.style import BLUE, RED, panels, plain, positions, shade

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# White noise that dominates a sensor's innovations could not leave them so correlated.
_SMOOTH = 0.5
# From this effective gain on, the filter takes a sensor's noise to be minor.
_FOLLOWED = 0.7


def _looks_smoothed(tuning: Tuning) -> bool:
    """Say whether a sensor's innovations are far from white, or not white although its noise seems minor."""
    coloured = bool({"too sluggish", "too jumpy"} & set(tuning.findings))
    followed = bool((tuning.effective.median() > _FOLLOWED).any())
    return coloured and (followed or bool(tuning.autocorrelations[0] > _SMOOTH))


def smoothed_note(names: Sequence[str]) -> str:
    """Say why these sensors' noise is zero, and what to do."""
    return (
        f"The noise of {' and '.join(map(repr, names))} fits to zero, or next to it, so the filter follows "
        "each reading. Unless the sensor is that precise, its output is already smoothed or repeated: its "
        "error then changes slowly, passes for motion, and is left out of the filter's covariance. Hold "
        "obs_cov at the sensor's stated accuracy, keep only readings far enough apart to be independent, "
        "give its error a state of its own, or fit with criterion='truth'."
    )


@dataclass(frozen=True)
class SensorTuning:
    """The tests of each sensor's own innovations. `tuning["gps"]` has one sensor's, with their plot.

    Attributes
    ----------
    sensors
        Each one's `Tuning`, by name.
    unjudged
        The sensors with too few readings.
    notes
        What to do about any sensor whose noise was fitted to zero.
    logs
        The count of logs.
    """

    sensors: dict[str, Tuning]
    unjudged: list[str]
    notes: list[str]
    logs: int = 1

    def __getitem__(self, name: str) -> Tuning:
        if name not in self.sensors:
            raise KeyError(f"The sensors that could be judged are {list(self.sensors)}, not {name!r}.")
        return self.sensors[name]

    @property
    def verdicts(self) -> dict[str, str]:
        """Each sensor's verdict, by name."""
        return {name: own.verdict for name, own in self.sensors.items()}

    @property
    def findings(self) -> list[str]:
        """Each fault that any sensor shows, their verdicts first."""
        found = [*self.verdicts.values(), *(fault for own in self.sensors.values() for fault in own.findings)]
        return [fault for fault in dict.fromkeys(found) if fault != "consistent"]

    @property
    def verdict(self) -> str:
        """The first of the `findings`, or "consistent"."""
        return self.findings[0] if self.findings else "consistent"

    def table(self) -> pd.DataFrame:
        """Return, by sensor, its readings, their variance over the predicted one, and the verdict."""
        rows = [
            (
                len(own.innovations),
                own.variance_ratio,
                own.autocorrelations[0],
                len(own.outliers),
                own.verdict,
            )
            for own in self.sensors.values()
        ]
        columns = ["readings", "variance ratio", "autocorrelation", "outliers", "verdict"]
        return pd.DataFrame(rows, list(self.sensors), columns)

    def summary(self) -> Text:
        """Return that table, and what to change for each sensor that is not consistent."""
        faults = [
            f"{name}: {' '.join(own.summary().split())}" for name, own in self.sensors.items() if own.findings
        ]
        smooth = [name for name, own in self.sensors.items() if _looks_smoothed(own)]
        if smooth and not self.notes:
            faults.append(
                f"If the output of {' or '.join(smooth)} is already smoothed, its noise fits too small, and "
                "no Q and R can whiten it. Log the raw values, hold obs_cov at the stated accuracy, or keep "
                "only readings far enough apart to be independent."
            )
        few = f"Too few readings to judge: {', '.join(self.unjudged)}." * bool(self.unjudged)
        return paragraphs(self.table().to_string(float_format="{:.2f}".format), *faults, *self.notes, few)

    def plot(self) -> "Figure":
        """Draw a row for each sensor: its normalised innovations by time, and their autocorrelation."""
        figure, axes = panels(len(self.sensors), 2, height=2.5, width_ratios=[2.2, 1])
        band = shade(alpha=0.15)
        for (name, own), sizes, correlations in zip(self.sensors.items(), axes[::2], axes[1::2], strict=True):
            squares, counts = (own.innovations**2).sum(axis=1), own.innovations.count(axis=1)
            limits = stats.chi2.isf(0.05, counts)
            outside = squares.to_numpy() > limits
            sizes.axhspan(0, limits.max(), **band)
            places = np.arange(len(squares)) if self.logs > 1 else positions(squares.index)
            sizes.scatter(places, squares, s=5, color=np.where(outside, RED, BLUE))
            sizes.set_yscale("symlog", linthresh=10)
            title = f"{plain(name)}: {own.verdict}. v'F⁻¹v is past its 95% band {outside.mean():.0%} of times"
            top = 1.5 * max(squares.max(), limits.max())
            ticks = [tick for tick in (0, 5, *10 ** np.arange(1, 10)) if tick < top]
            sizes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
            sizes.set_ylim(0, top)
            sizes.set_title(title, loc="left")
            lags, margin = np.arange(1, own.lags + 1), 1.96 / np.sqrt(counts.sum())
            correlations.axhspan(-margin, margin, **band)
            colours = np.where(np.abs(own.autocorrelations) > margin, RED, BLUE)
            correlations.bar(lags, own.autocorrelations, width=0.4, color=colours)
            correlations.set_title("Autocorrelation", loc="left")
            correlations.set_xticks(lags[:: -(-own.lags // 12)])
        axes[-2].set_xlabel("readings, log after log" if self.logs > 1 else "time")
        axes[-1].set_xlabel("lag, in readings")
        return figure
