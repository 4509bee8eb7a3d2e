"""ArviZ's own container: `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""

import importlib.util
import math
from collections.abc import Mapping
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from ssfilters.arrays import Array
from ssfilters.notices import hiding

if TYPE_CHECKING:
    from xarray import DataTree

_LEAST_TAIL = 5


def arviz() -> ModuleType:
    """Import ArviZ, which takes a second or two."""
    with hiding(FutureWarning):
        return importlib.import_module("arviz")


def installed_sampler(name: str) -> str:
    """Return the sampler that runs when this one is asked for: Metropolis stands in for a missing nutpie."""
    return "metropolis" if name == "nuts" and importlib.util.find_spec("nutpie") is None else name


def variable_name(name: str) -> str:
    """Return a name that netCDF accepts."""
    return name.replace("/", "_")


def build_container(
    groups: Mapping[str, Mapping[str, tuple[tuple[str, ...], ArrayLike]]],
    coords: Mapping[str, ArrayLike],
    attrs: dict[str, str],
) -> "DataTree":
    """Return the container of these groups, each a mapping from a name to its dimensions and values."""
    import xarray

    datasets, attrs = {}, attrs | {"sampler": installed_sampler(attrs["sampler"])}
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


def date_coordinate(index: pd.Index) -> ArrayLike:
    """Return dates in a form that netCDF can hold."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return np.asarray(index.tz_convert(None) if index.tz else index)
    return np.asarray(index if pd.api.types.is_numeric_dtype(index) else index.astype(str).to_numpy(str))


def smoothed_weights(log_ratios: Array) -> tuple[Array, float]:
    """Return normalised log weights after Pareto smoothing, and the tail's shape k.

    k is infinite if the tail has too few distinct weights to tell, as for few draws or a chain that stuck.
    """
    if np.ptp(log_ratios) < 1e-12:
        return np.full(log_ratios.size, -np.log(log_ratios.size)), 0.0
    # The tail of Vehtari et al. (2024), "Pareto smoothed importance sampling".
    tail = int(min(log_ratios.size / 5, 3 * math.sqrt(log_ratios.size)))
    largest = np.exp(np.sort(log_ratios)[::-1][:tail] - log_ratios.max())
    if np.unique(largest).size >= _LEAST_TAIL and np.isfinite(largest).all():
        # Ties at the tail's foot, or weights that underflow, make ArviZ divide by zero.
        with np.errstate(all="ignore"):
            weights, shape = _pareto_smoothed(log_ratios)
        if math.isfinite(shape) and np.isfinite(logsumexp(weights)):
            return weights, shape
    return log_ratios - logsumexp(log_ratios), math.inf


def _pareto_smoothed(log_ratios: Array) -> tuple[Array, float]:
    az = arviz()
    if az.__version__.startswith("0."):
        weights, shape = az.psislw(log_ratios.copy())
    else:
        from arviz_stats.base import array_stats

        # This version takes log-likelihoods for leaving one out, and turns their sign itself.
        weights, shape = array_stats.psislw(-log_ratios)
    return np.asarray(weights), float(shape)
