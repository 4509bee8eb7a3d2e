"""A track in the plane, with its error ellipses."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ssfilters.arrays import Array
from ssfilters.plots.style import BLUE, DATA, GREEN, ORANGE, PINK, RED, Axes, Figure, annotate, panels, plain


def ellipse(mean: Array, cov: Array, level: float) -> Array:
    """Return points on the edge of the region that holds this share of a normal distribution in the plane."""
    values, vectors = np.linalg.eigh(cov)
    turn = np.linspace(0, 2 * math.pi, 65)
    radii = np.sqrt(-2 * math.log(1 - level) * values.clip(0))
    return np.asarray(mean + (np.column_stack([np.cos(turn), np.sin(turn)]) * radii) @ vectors.T)


def plot_track(
    track: pd.DataFrame,
    covs: Array,
    readings: Mapping[str, pd.DataFrame],
    truth: pd.DataFrame | None,
    level: float,
    ellipses: int,
    label: str,
    ax: "Axes | None",
) -> "Figure":
    """Draw two states against each other, with ellipses at evenly spaced rows."""
    figure, (ax,) = panels(ax=ax, height=6.0)
    for k, (name, values) in enumerate(readings.items()):
        colour = (ORANGE, GREEN, PINK)[k % 3]
        ax.scatter(*values.to_numpy().T, s=7, color=colour, alpha=0.6, linewidths=0, label=plain(name))
    if truth is not None:
        ax.plot(*truth.to_numpy().T, color=DATA, linewidth=0.9, linestyle="--", label="truth", zorder=3)
    points, usable = track.to_numpy(), np.flatnonzero(np.isfinite(covs).all(axis=(1, 2)))
    ax.plot(*points[usable].T, color=BLUE, linewidth=1.3, label=label)
    chosen = np.unique(np.linspace(usable.size - 1, 0, ellipses, endpoint=False).round().astype(int))
    for k, t in enumerate(usable[chosen] if usable.size else ()):
        edge = ellipse(points[t], covs[t], level).T
        ax.plot(*edge, color=RED, linewidth=0.9, label=None if k else f"{100 * level:g}% ellipse", zorder=4)
    ax.set_aspect("equal", adjustable="datalim")
    annotate(ax, xlabel=plain(track.columns[0]), ylabel=plain(track.columns[1]))
    return figure
