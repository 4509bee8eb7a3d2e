"""Profile likelihoods of one parameter or two."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from ssfilters.arrays import Array, Mask
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.plots.style import BLUE, GUIDE, RED, Axes, Figure, annotate, panels, plain, shade

# Takes a full vector to start from, and returns the best one and its log-likelihood.
Maximize = Callable[[Array], tuple[Array, float]]


def _critical_drop(alpha: float, parameters: int) -> float:
    """Return how far below the maximum a log-likelihood must lie for a likelihood-ratio test to reject."""
    return float(stats.chi2.isf(alpha, parameters) / 2)


@dataclass(frozen=True)
class Profile:
    """The highest log-likelihood at each value of one parameter.

    Attributes
    ----------
    values, llf
        The grid, and the profile on it.
    interval
        The least and greatest values that a likelihood-ratio test at `alpha` does not reject.
    limits
        The range that was searched. An end of the interval that equals one of them is not set by the data.
    """

    name: str
    estimate: float
    values: Array
    llf: Array
    interval: tuple[float, float]
    limits: tuple[float, float]
    alpha: float
    regular: bool = True

    @property
    def cutoff(self) -> float:
        """The log-likelihood below which a value is rejected."""
        return float(self.llf.max() - _critical_drop(self.alpha, 1))

    def summary(self) -> Text:
        """Return the interval in words."""
        low, high = self.interval
        lines = [
            f"{self.name} = {self.estimate:.5g}, with a {1 - self.alpha:.0%} profile interval from "
            f"{low:.5g} to {high:.5g}."
        ]
        if (lead := self.llf.max() - np.interp(self.estimate, self.values, self.llf)) > 0.5:
            lines.append(
                f"The profile is {lead:.3g} higher at {self.values[self.llf.argmax()]:.5g}, so the "
                "estimate is a local maximum only. Fit again from there."
            )
        sides = zip(("lower", "upper"), self.interval, self.limits, strict=True)
        if ends := [side for side, end, limit in sides if end == limit]:
            lines.append(f"The data do not bound it at the {' or '.join(ends)} end.")
        if (self.llf[(self.values > low) & (self.values < high)] < self.cutoff).any():
            lines.append("The profile has several peaks, and some values between them are rejected.")
        if not self.regular:
            lines.append(
                "With a ridge, a boundary or a rough likelihood, the chi-squared level is only a guide."
            )
        return paragraphs(" ".join(lines))

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the profile, its cut-off and the interval."""
        figure, (ax,) = panels(ax=ax)
        top = self.llf.max()
        ax.plot(self.values, self.llf - top, color=BLUE)
        ax.axvspan(*self.interval, **shade(alpha=0.12), label=f"{1 - self.alpha:.0%} interval")
        ax.axhline(self.cutoff - top, **GUIDE)
        ax.axvline(self.estimate, color=RED, linewidth=1, label="estimate")
        ax.set_ylim(max(-12, ax.get_ylim()[0]), 0.5)
        name = plain(self.name)
        annotate(ax, f"Profile of {name}", xlabel=name, ylabel="log-likelihood below its maximum")
        return figure


@dataclass(frozen=True)
class JointProfile:
    """The highest log-likelihood at each pair of values: `llf[i, j]` at `values[0][i]` and `values[1][j]`."""

    names: tuple[str, str]
    estimate: tuple[float, float]
    values: tuple[Array, Array]
    llf: Array
    alpha: float

    @property
    def region(self) -> Mask:
        """Which points of the grid a likelihood-ratio test at `alpha` does not reject."""
        return self.llf >= float(self.llf.max() - _critical_drop(self.alpha, 2))

    def summary(self) -> Text:
        """Return the extent of the confidence region."""
        inside = self.values[0][self.region.any(axis=1)], self.values[1][self.region.any(axis=0)]
        spans = [
            f"{name} from {span.min():.4g} to {span.max():.4g}"
            for name, span in zip(self.names, inside, strict=True)
        ]
        return paragraphs(f"On the grid, the {1 - self.alpha:.0%} region has {' and '.join(spans)}.")

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw contours. A ridge shows as a long, flat band."""
        figure, (ax,) = panels(ax=ax, height=5.0)
        drop = np.minimum(self.llf.max() - self.llf.T, 50.0)
        filled = ax.contourf(*self.values, drop, levels=[0, 0.5, 1, 1.5, 2, 3, 4.5, 7], cmap="Blues_r")
        ax.contour(*self.values, drop, levels=[_critical_drop(self.alpha, 2)], colors=[RED], linewidths=1.2)
        ax.plot([], [], color=RED, label=f"{1 - self.alpha:.0%} region")
        ax.plot(*self.estimate, "o", color=RED, markeredgecolor="white", label="estimate", clip_on=False)
        figure.colorbar(filled, ax=ax, label="log-likelihood below its maximum")
        for values, set_scale in zip(self.values, (ax.set_xscale, ax.set_yscale), strict=True):
            even = np.allclose(np.diff(values), values[1] - values[0], atol=0)
            set_scale("linear" if even or values[0] <= 0 else "log")
        annotate(ax, "Joint profile", xlabel=plain(self.names[0]), ylabel=plain(self.names[1]))
        return figure


class Curve:
    """The profile of parameter j, at the values where it has been evaluated."""

    def __init__(self, maximize: Maximize, params: Array, j: int) -> None:
        self._maximize, self._params, self._j = maximize, params, j
        self.points: dict[float, tuple[Array, float]] = {}

    def __call__(self, value: float, side: int = 0) -> float:
        """Return the profile, searched from the nearest point known on one side (−1 or 1) or on either."""
        known = [x for x in self.points if (x - value) * side > 0 or not side]
        near = min(known, key=lambda x: abs(x - value), default=None)
        start = (self._params if near is None else self.points[near][0]).copy()
        start[self._j] = value
        found = self._maximize(start)
        if value not in self.points or found[1] > self.points[value][1]:
            self.points[value] = found
        return self.points[value][1]

    def arrays(self) -> tuple[Array, Array]:
        """Return the values in order, and the profile at them."""
        values = sorted(self.points)
        return np.array(values), np.array([self.points[value][1] for value in values])

    def reach(self, scale: float, limits: tuple[float, float], drop: float) -> tuple[float, float]:
        """Step out from the estimate until the profile has fallen by `drop`, and return both ends."""
        centre, ends = float(self._params[self._j]), []
        top = self(centre)
        for sign in (-1, 1):
            for power in range(24):
                value = float(np.clip(centre + sign * scale * 1.5**power, *limits))
                if self(value) < top - drop or value in limits:
                    break
            ends.append(value)
        return ends[0], ends[1]

    def sweep(self, grid: Array) -> None:
        """Evaluate a grid outwards from the estimate and then inwards, so that no branch is missed."""
        centre = float(self._params[self._j])
        self(centre)
        outwards = sorted(grid.tolist(), key=lambda value: abs(value - centre))
        for value in outwards:
            self(value, 1 if value < centre else -1)
        for value in reversed(outwards):
            self(value, -1 if value < centre else 1)

    def interval(self, alpha: float) -> tuple[float, float]:
        """Refine the peak, and return the outermost values at which the profile crosses its cut-off."""
        values, llf = self.arrays()
        peak = int(np.argmax(llf))
        around = values[max(peak - 1, 0)], values[min(peak + 1, len(values) - 1)]
        optimize.minimize_scalar(
            lambda x: -max(self(x), -1e300), bounds=around, options={"xatol": 0.02 * np.ptp(around)}
        )
        values, llf = self.arrays()
        cutoff = llf.max() - _critical_drop(alpha, 1)
        inside, ends = np.flatnonzero(llf >= cutoff), []
        for last, step in ((inside[0], -1), (inside[-1], 1)):
            end = values[last]
            if 0 <= last + step < len(values):
                outer, known = values[last + step], dict(zip(values, llf, strict=True))

                def above(x: float, step: int = step, known: dict[float, float] = known) -> float:
                    return float(max((known[x] if x in known else self(x, -step)) - cutoff, -1e3))

                end = optimize.brentq(above, end, outer, xtol=1e-3 * abs(outer - end))
            ends.append(float(end))
        return ends[0], ends[1]


def surface(
    maximize: Maximize, curve: Curve, places: tuple[int, int], grids: tuple[Array, Array], rows: Iterable[int]
) -> Array:
    """Return the joint profile. Each row of the grid is searched outwards from the first parameter's own."""
    llf = np.full((len(grids[0]), len(grids[1])), -math.inf)
    for i in rows:
        curve(float(grids[0][i]))
        ridge = curve.points[float(grids[0][i])][0]
        middle = int(np.argmin(np.abs(grids[1] - ridge[places[1]])))
        for order in (range(middle, len(grids[1])), range(middle - 1, -1, -1)):
            params = ridge
            for k in order:
                start = params.copy()
                start[places[1]] = grids[1][k]
                found, llf[i, k] = maximize(start)
                params = found if math.isfinite(llf[i, k]) else params
    return llf
