"""Simulated systems with known truth. Each function returns an `Experiment`."""

from ssfilters.testbeds.biased import biased_system
from ssfilters.testbeds.experiment import Experiment
from ssfilters.testbeds.lorenz import lorenz63
from ssfilters.testbeds.sine import sine_map
from ssfilters.testbeds.walk import random_walk

__all__ = ["Experiment", "biased_system", "lorenz63", "random_walk", "sine_map"]
