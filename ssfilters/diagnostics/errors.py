"""Filters' mean squared errors beside the bounds on the least error."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssfilters.arrays import Array
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.plots.style import COLOURS, DATA, Axes, Figure, annotate, panels, plain, shade

_LINES = {"lower": "-", "tight lower": "--", "upper": "-", "Cramér-Rao": "-"}


@dataclass(frozen=True)
class ErrorStudy:
    """A Monte Carlo study of filters' errors, beside the bounds on the least error.

    Attributes
    ----------
    errors, standard_errors
        Each filter's mean squared error by time, and that figure's Monte Carlo error.
    bounds
        Each bound by time.
    sample_path
        One path's true state and its estimates.
    proved
        Whether the bounds rest on known slopes, not on estimated ones.
    bound_cov
        The Cramér-Rao matrix by date, if that is the bound.
    """

    errors: pd.DataFrame
    standard_errors: pd.DataFrame
    bounds: pd.DataFrame
    sample_path: pd.DataFrame
    proved: bool = True
    bound_cov: Array | None = None

    def summary(self) -> Text:
        """Return the figures at four times, and what each filter gives away."""
        rows = np.unique(np.linspace(0, len(self.bounds) - 1, 5).round().astype(int)[1:])
        spreads = self.standard_errors.map(" ({:.1g})".format).astype(str)
        shown = self.errors.map("{:.4g}".format).astype(str) + spreads
        table = pd.concat([self.bounds.map("{:.4g}".format), shown], axis=1).iloc[rows]
        if "optimal" in self.errors:
            least, yardstick = self.errors["optimal"], "the optimal filter's"
        else:
            least = self.bounds.drop(columns="upper", errors="ignore").max(axis=1)
            yardstick = "the lower bound"
        excess = self.errors.drop(columns="optimal", errors="ignore").sum() / least.sum() - 1
        losses = ", ".join(f"{name} {share:+.1%}" for name, share in excess.items())
        verdict = f"Mean error against {yardstick}: {losses}." if losses else ""
        caution = "" if self.proved else "The slopes were estimated, so the bounds are not proved."
        return paragraphs(table.T.to_string(), verdict, caution)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw each filter's error, with two standard errors, between the bounds."""
        figure, (ax,) = panels(ax=ax, height=4.2)
        if "upper" in self.bounds:
            ax.fill_between(
                self.bounds.index, self.bounds["lower"], self.bounds["upper"], **shade(DATA, 0.08)
            )
        for name, bound in self.bounds.items():
            ax.plot(bound, color=DATA, linewidth=0.9, linestyle=_LINES[str(name)], label=f"{name} bound")
        for (name, error), colour in zip(self.errors.items(), COLOURS, strict=False):
            margin = 2 * self.standard_errors[name]
            ax.plot(error, color=colour, linewidth=1.3, label=plain(name))
            ax.fill_between(error.index, error - margin, error + margin, **shade(colour, 0.2))
        title = "Errors and bounds" if self.proved else "Errors and bounds (not proved)"
        annotate(ax, title, xlabel="time", ylabel="mean squared error")
        return figure

    def plot_path(self, ax: "Axes | None" = None) -> "Figure":
        """Draw one path's true state and its estimates."""
        figure, (ax,) = panels(ax=ax)
        for (name, path), colour in zip(self.sample_path.items(), (DATA, *COLOURS), strict=False):
            ax.plot(path, color=colour, linewidth=1.1, label=plain(name))
        annotate(ax, xlabel="time", ylabel="state")
        return figure


@dataclass(frozen=True)
class Optimality:
    """Which conditions hold, and so whether the nonlinearity can be ignored in the long run.

    All are checked numerically.
    """

    conditions: dict[str, bool]
    bound_optimal: bool
    kalman: bool
    limit: float

    def summary(self) -> Text:
        """Return each condition and the verdict."""
        lines = "\n".join(
            f"{'yes' if holds else 'NO ':4}{condition}" for condition, holds in self.conditions.items()
        )
        verdict = "The conditions do not show that any of these filters is optimal in the limit."
        if self.kalman:
            verdict = (
                "The nonlinearity can be ignored in the long run: the plain and steady-state Kalman "
                "filters are optimal in the limit, as is the bound-optimal one."
            )
        elif self.bound_optimal:
            verdict = (
                "The bound-optimal filter is optimal in the limit. The plain Kalman filter is not shown to "
                "be, so keep the nonlinearity."
            )
        return paragraphs(lines, f"{verdict} The linear system's steady error is {self.limit:.6g}.")
