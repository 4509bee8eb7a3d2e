"""What a matrix-free filter has done: its history, scores, plot and netCDF file."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ssfilters.arrays import Array
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.largescale.layout import Layout, variables
from ssfilters.plots.style import GUIDE, Figure, annotate, legend, panels

if TYPE_CHECKING:
    import xarray as xr

COSTS = ["cycle", "observed", "innovation_rms", "residual_rms", "runs", "model_seconds", "filter_seconds"]
SCORES = ["expected_rms", "log_score"]
# These describe the source's values, often as packed, and a reader would mask the results by them.
_RANGES = {"actual_range", "valid_range", "valid_min", "valid_max"}
# The innovations leap if a cycle's, over those expected, are so many times the median cycle's.
_LEAP = 20


def after_spin_up(count: int) -> slice:
    """Return the cycles that are scored: all but the first tenth."""
    return slice(-(-count // 10) if count > 1 else 0, None)


def as_table(rows: Collection[Array]) -> Array:
    """Return a history's rows at one width. Scales that were not yet known are 1."""
    table = np.ones((len(rows), max(map(len, rows), default=len(COSTS + SCORES))))
    for line, row in zip(table, rows, strict=True):
        line[: len(row)] = row
    return table


def frames(rows: Collection[Array], names: Sequence[str] | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the history and the scales by cycle."""
    table, columns = as_table(rows), COSTS + SCORES
    history = pd.DataFrame(table[:, : len(columns)], columns=columns)
    history = history.astype({"cycle": int, "observed": int, "runs": int}).set_index("cycle")
    # A gain with no covariance is scored by the mean square of its last innovations.
    squares = history["innovation_rms"].dropna() ** 2
    expected = squares.shift().rolling(100, min_periods=1).mean().fillna(squares).clip(np.finfo(float).tiny)
    scores = -0.5 * (np.log(2 * np.pi * expected) + squares / expected)
    history = history.fillna({"expected_rms": expected**0.5, "log_score": scores})
    return history, pd.DataFrame(table[:, len(columns) :], history.index, names if len(rows) else None)


@dataclass(frozen=True)
class CycleResults:
    """What a matrix-free filter has done, as far back as its history is kept.

    Attributes
    ----------
    name
        The filter's class.
    state
        The last filtered state.
    history
        By cycle: the count of values seen, the RMS of innovations and residuals, the model runs, the
        seconds, the RMS that the filter expected of the innovations, and their mean log score.
    scales
        The gain's scales by cycle, or an `EvolvingGain`'s inflation, radius, constant and length.
    spread
        The standard deviation of each state's error, from an `EvolvingGain` or an ensemble. Otherwise None.
    bias
        What a `ModelBias` adds to each window's forecast. Otherwise None.
    states, spreads
        After `run(keep=True)`, a row for each cycle of that run. Otherwise None.
    times
        After a `run` on a frame or an xarray object, the time of each cycle from 0 on. Otherwise None.
    """

    name: str
    state: Array
    history: pd.DataFrame
    scales: pd.DataFrame
    spread: Array | None = None
    bias: Array | None = None
    states: Array | None = None
    spreads: Array | None = None
    times: pd.Index | None = field(default=None, repr=False)
    _layout: Layout | None = field(default=None, repr=False)

    def _scored(self) -> pd.DataFrame:
        seen = self.history[self.history["observed"] > 0]
        return seen.iloc[after_spin_up(len(seen))]

    @property
    def log_score(self) -> float:
        """The mean log density of an observation under its forecast, after the first tenth of the cycles.

        Higher is better. Each observation is scored alone, so that the cost stays linear.
        """
        if (scored := self._scored()).empty:
            raise ValueError("There is no log score, as nothing has been observed yet.")
        return float(np.average(scored["log_score"], weights=scored["observed"]))

    def _on_scores(self) -> str:
        if (scored := self._scored()).empty:
            return ""
        text = f"The innovations' log score is {self.log_score:.4f} for each observation."
        if self.spread is None:
            return f"{text} This gain has no spread, so it is scored by the size of its earlier innovations."
        ratio = np.sqrt(np.sum(scored["innovation_rms"] ** 2) / np.sum(scored["expected_rms"] ** 2))
        text += (
            f" They are {ratio:.3g} times the size that the filter expected, and the last spread's RMS is "
            f"{np.sqrt(np.mean(self.spread**2)):.3g}."
        )
        sizes = scored["innovation_rms"] / scored["expected_rms"]
        if ratio > 1.2 and (leaps := sizes[sizes > _LEAP * sizes.median()]).size:
            text += (
                f" At cycle {leaps.index[0]} they leap to {leaps.iloc[0]:.3g} times that size. Look there "
                "for an outlier, or a code such as -999 that should be NaN."
            )
        elif ratio > 1.2:
            text += (
                " That spread is too small to trust: check obs_var and the model, and tune with "
                "criterion='log_score' if you have not."
            )
            if self.name == "EnsembleFilter":
                text += " An ensemble collapses under a model that damps errors, unless the model adds noise."
        elif ratio < 0.8:
            text += " The spread or obs_var is too large."
        return text

    @property
    def filter_share(self) -> float:
        """The share of the time that was not spent in the model."""
        own, model = self.history["filter_seconds"].sum(), self.history["model_seconds"].sum()
        return float(own / (own + model))

    def summary(self) -> Text:
        """Return the run's size, cost and innovations."""
        history = self.history
        if history.empty:
            return paragraphs(f"{self.name} on {self.state.size:,} states has not run yet.")
        quarter, sizes = max(len(history) // 4, 1), history["innovation_rms"]
        text = (
            f"{self.name} on {self.state.size:,} states, cycles {history.index[0]} to {history.index[-1]}: "
            f"{history['runs'].mean():.3g} model runs a cycle, and {self.filter_share:.0%} of the time in "
            f"the filter. The innovations' RMS went from {sizes.iloc[:quarter].mean():.4g} in the first "
            f"quarter to {sizes.iloc[-quarter:].mean():.4g} in the last."
        )
        last = self.scales.iloc[-1, :12]
        values = [f"{k} {value:.3g}" if isinstance(k, str) else f"{value:.3g}" for k, value in last.items()]
        parts = [text, self._on_scores(), f"Last scales: {', '.join(values)}." if values else ""]
        if self.bias is not None:
            parts.append(f"The bias of a window has an RMS of {np.sqrt(np.mean(self.bias**2)):.3g}.")
        return paragraphs(*parts)

    def to_xarray(self) -> xr.Dataset:
        """Return the history by cycle, and each variable with its `_spread` and `_bias` on its coordinates.

        A variable is the last state, or after `run(keep=True)` has a row for each cycle of that run.
        """
        import xarray as xr

        layout = self._layout or Layout(xr.DataArray(self.state, dims="index"))
        scales = self.scales.rename(columns=lambda k: k if isinstance(k, str) else f"scale_{k}")
        taken = {name for field in layout.fields.values() for name in field.coords} | set(layout.fields)
        table = self.history.join(scales).rename(columns=lambda k: f"filter_{k}" if k in taken else k)
        parts = [xr.Dataset.from_dataframe(table)]
        last = (self.state, self.spread) if self.states is None else (self.states, self.spreads)
        for suffix, values in zip(("", "_spread", "_bias"), (*last, self.bias), strict=True):
            if values is None:
                continue
            fields = variables(layout.labelled(values, "cycle"))
            part = xr.Dataset({f"{name}{suffix}": one for name, one in fields.items()})
            for one in part.data_vars.values():
                keys = {"units", "grid_mapping"} if suffix else set(one.attrs) - _RANGES
                keys -= set() if one.attrs.get("grid_mapping") in layout.projections else {"grid_mapping"}
                one.attrs = {key: value for key, value in one.attrs.items() if key in keys}
            if values.ndim == 2:
                part = part.assign_coords(cycle=np.arange(-len(values), 0) + self.history.index[-1] + 1)
            parts.append(part)
        whole = xr.merge(parts, join="outer", compat="no_conflicts").assign_attrs(filter=self.name)
        whole, times = whole.assign_coords(layout.projections), self.times
        if times is None or times.name in (*whole.variables, None) or len(times) <= whole["cycle"].max():
            return whole
        return whole.assign_coords({times.name: ("cycle", times[whole["cycle"].to_numpy()])}).swap_dims(
            cycle=times.name
        )

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Write `to_xarray()` as a netCDF file."""
        whole = self.to_xarray()
        for dim, index in whole.indexes.items():
            # netCDF has no time zones, and its times are in UTC.
            if isinstance(index, pd.DatetimeIndex) and index.tz:
                whole = whole.assign_coords({dim: index.tz_convert(None)})
        stacked = [dim for dim in whole.dims if isinstance(whole.indexes.get(dim), pd.MultiIndex)]
        whole.reset_index(stacked).to_netcdf(path, engine="h5netcdf")

    def plot(self) -> Figure:
        """Draw the innovations and residuals by cycle, and the scales."""
        figure, axes = panels(1 + bool(self.scales.shape[1]), height=3.0, sharex=True)
        seen = self.history[self.history["observed"] > 0]
        # The lines break where the observations pause for longer than is usual.
        waits = seen.index.to_series().diff()
        seen = seen.reindex(seen.index.union(seen.index[waits > 2 * waits.median()] - 1))
        axes[0].plot(seen["innovation_rms"], label="before the update")
        axes[0].plot(seen["residual_rms"], label="after it")
        if self.spread is not None:
            axes[0].plot(seen["expected_rms"], label="expected before it")
        axes[0].set_title("RMS of observed less estimated", loc="left")
        axes[0].set_ylim(bottom=0)
        legend(axes[0])
        for axis in axes[1:]:
            for k, values in self.scales.loc[:, self.scales.any()].iloc[:, :7].items():
                name = k if isinstance(k, str) else f"θ{k}"
                axis.plot(values - (k == "inflation"), label=name.replace("inflation", "inflation − 1"))
            if "inflation" in self.scales:
                axis.set_yscale("log")
            axis.axhline(1.0, **GUIDE)
            annotate(axis, "Scales on the gain")
        axes[-1].set_xlabel("cycle")
        return figure
