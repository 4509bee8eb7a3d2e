"""ArviZ's own container: `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from ssfilters.arrays import Array


def arviz() -> Any:
    """Import ArviZ, which takes a second or two."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz as module

    return module


def variable_name(name: str) -> str:
    """Return a name that netCDF accepts."""
    return name.replace("/", "_")


def build_container(
    groups: dict[str, dict[str, tuple[tuple[str, ...], Any]]], coords: dict[str, Any], attrs: dict[str, Any]
) -> Any:
    """Return the container of these groups, each a mapping from a name to its dimensions and values."""
    import xarray

    datasets = {}
    for group, variables in groups.items():
        dataset = xarray.Dataset(
            {variable_name(name): value for name, value in variables.items()}, attrs=attrs
        )
        labels = {dim: coords.get(str(dim), np.arange(size)) for dim, size in dataset.sizes.items()}
        datasets[group] = dataset.assign_coords(labels)
    az = arviz()
    return (
        az.InferenceData(**datasets)
        if az.__version__.startswith("0.")
        else xarray.DataTree.from_dict(datasets)
    )


def date_coordinate(index: Any) -> Any:
    """Return dates in a form that netCDF can hold."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return (index.tz_convert(None) if index.tz else index).to_numpy()
    return index.to_numpy() if pd.api.types.is_numeric_dtype(index) else index.astype(str).to_numpy(str)


def smoothed_weights(log_ratios: Array) -> tuple[Array, float]:
    """Return normalised log weights after Pareto smoothing, and the tail's shape k."""
    if np.ptp(log_ratios) < 1e-12:
        return np.full(log_ratios.size, -np.log(log_ratios.size)), 0.0
    az = arviz()
    if az.__version__.startswith("0."):
        weights, shape = az.psislw(log_ratios.copy())
    else:
        from arviz_stats.base import array_stats

        # This version takes log-likelihoods for leaving one out, and turns their sign itself.
        weights, shape = array_stats.psislw(-log_ratios)
    return np.asarray(weights), float(shape)
