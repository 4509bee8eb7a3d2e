"""Filters for a simulator whose state is too large for a covariance matrix.

Nothing of size n × n is formed.
"""

from ssfilters.largescale.assimilation import Assimilation, offline_scales
from ssfilters.largescale.cycles import CycleResults
from ssfilters.largescale.ensemble import EnsembleFilter
from ssfilters.largescale.gains import CovarianceGain, Gain, Nudging, SubspaceGain
from ssfilters.largescale.modes import SampledModes, sample_errors, singular_modes
from ssfilters.largescale.separable import SeparableCovariance
from ssfilters.largescale.simulator import Simulator

__all__ = [
    "Assimilation",
    "CovarianceGain",
    "CycleResults",
    "EnsembleFilter",
    "Gain",
    "Nudging",
    "SampledModes",
    "SeparableCovariance",
    "Simulator",
    "SubspaceGain",
    "offline_scales",
    "sample_errors",
    "singular_modes",
]
