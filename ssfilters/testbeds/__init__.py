"""Simulated systems with known truth.

Each returns an `Experiment` with a model, or a `Twin` with a simulator.
"""

from ssfilters.testbeds.biased import biased_system
from ssfilters.testbeds.diffusions import stable_diffusion, unstable_diffusion
from ssfilters.testbeds.experiment import Experiment
from ssfilters.testbeds.layered_ocean import ocean
from ssfilters.testbeds.lorenz import lorenz63
from ssfilters.testbeds.lorenz_ring import lorenz96, wave_gain
from ssfilters.testbeds.oscillators import three_oscillators
from ssfilters.testbeds.reaction import reaction_diffusion, reaction_filters
from ssfilters.testbeds.sine import sine_map
from ssfilters.testbeds.twin import Twin
from ssfilters.testbeds.walk import random_walk

__all__ = [
    "Experiment",
    "Twin",
    "biased_system",
    "lorenz63",
    "lorenz96",
    "ocean",
    "random_walk",
    "reaction_diffusion",
    "reaction_filters",
    "sine_map",
    "stable_diffusion",
    "three_oscillators",
    "unstable_diffusion",
    "wave_gain",
]
