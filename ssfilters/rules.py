"""What a gain rule of your own is made of. The manual's "Add a gain rule" has a worked example."""

from ssfilters.kernels.core import System
from ssfilters.kernels.runner import KALMAN, Rule
from ssfilters.kernels.step import Step, apply_gain, apply_scale, gain_rule
from ssfilters.statespace.base.filter import Filter
from ssfilters.statespace.search.estimation import GainSearch

__all__ = [
    "KALMAN",
    "Filter",
    "GainSearch",
    "Rule",
    "Step",
    "System",
    "apply_gain",
    "apply_scale",
    "gain_rule",
]
