"""Figures of a series, its predictions and the gain."""

from typing import Any

import numpy as np
import pandas as pd

from ssfilters.plots.style import BLUE, DATA, GUIDE, RED, legend, panels, plain, positions


def _band(ax: Any, frame: Any, colour: str, label: str, level: float) -> None:
    dates = positions(frame.index)
    ax.plot(dates, frame["mean"], color=colour, linewidth=1.4, label=label)
    limits = frame["mean_ci_lower"], frame["mean_ci_upper"]
    ax.fill_between(dates, *limits, color=colour, alpha=0.18, linewidth=0, label=f"{level:.0%} interval")


def plot_prediction(observed: Any, frame: Any, level: float, forecast: bool, ax: Any = None) -> Any:
    """Draw a series with its one-step predictions, or with its forecast."""
    figure, (ax,) = panels(ax=ax)
    style = (
        {"linewidth": 1.1}
        if forecast
        else {"linestyle": "none", "marker": ".", "markersize": 3.5, "zorder": 3}
    )
    ax.plot(positions(observed.index), observed, color=DATA, label="observed", **style)
    _band(ax, frame, RED if forecast else BLUE, "forecast" if forecast else "one-step prediction", level)
    low, high = observed.min(), observed.max()
    if not forecast and np.ptp(ax.get_ylim()) > 4 * (high - low) > 0:
        # The first dates' wide intervals would flatten the rest.
        ax.set_ylim(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low)
    ax.set_title(f"{plain(observed.name)}: {'forecast' if forecast else 'fit'}", loc="left")
    legend(ax)
    return figure


def draw_gain(ax: Any, scales: Any, effective: Any) -> None:
    """Draw frames of gain scales and of effective gains on one axis."""
    for frame, label, style in (
        (scales, "scale on the Kalman gain", "-"),
        (effective, "effective gain", "-."),
    ):
        for name in list(frame)[:6]:
            suffix = f": {plain(name)}" if frame.shape[1] > 1 else ""
            ax.plot(positions(frame.index), frame[name], linestyle=style, linewidth=1.3, label=label + suffix)
    ax.axhline(1.0, **GUIDE)
    ax.set_ylim(bottom=min(0.0, ax.get_ylim()[0]), top=1.25 * ax.get_ylim()[1])
    ax.set_title("Gain", loc="left")
    legend(ax)


def plot_gain(scales: Any, effective: Any, ax: Any = None) -> Any:
    """Draw the scale on the gain and the share of each innovation that the filter takes up."""
    figure, (ax,) = panels(ax=ax)
    draw_gain(ax, scales, effective)
    return figure


def plot_states(means: Any, margins: Any, level: float, alarms: Any) -> Any:
    """Draw each column of a frame of states with its band, and a line at each of its alarms."""
    figure, axes = panels(means.shape[1], height=2.5, sharex=True)
    for ax, name in zip(axes, means, strict=True):
        frame = means[[name]].set_axis(["mean"], axis=1)
        frame = frame.assign(
            mean_ci_lower=means[name] - margins[name], mean_ci_upper=means[name] + margins[name]
        )
        _band(ax, frame, BLUE, "filtered", level)
        # The first dates' wide bands would flatten the rest.
        low, high = frame["mean_ci_lower"].quantile(0.03), frame["mean_ci_upper"].quantile(0.97)
        ax.set_ylim((1.3 * low - 0.3 * high, 1.3 * high - 0.3 * low) if high > low else None)
        dates = positions(pd.Index(alarms["date"][alarms["state"] == name]))
        ax.vlines(
            dates,
            0,
            1,
            transform=ax.get_xaxis_transform(),
            color=RED,
            linewidth=0.8,
            alpha=0.7,
            label="alarm",
        )
        ax.set_title(plain(name), loc="left")
    legend(axes[0])
    return figure
