"""State-space filters that stay accurate when the model is wrong."""

from ssfilters.filters.gain_scaled import GainScaled
from ssfilters.filters.kalman import Kalman
from ssfilters.io import datasets
from ssfilters.io.dates import DataNotice
from ssfilters.models.covariance import Estimate
from ssfilters.models.linear import LinearModel
from ssfilters.statespace.realization import FilterError
from ssfilters.statespace.results import FilterResults

__version__ = "0.1.0"

__all__ = [
    "DataNotice",
    "Estimate",
    "FilterError",
    "FilterResults",
    "GainScaled",
    "Kalman",
    "LinearModel",
    "datasets",
]
