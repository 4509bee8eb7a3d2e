"""The two diffusions of Saydy and Blankenship's report."""

import math
from typing import Any

from ssfilters.models.diffusion.diffusion import Diffusion


def _ripple(t: float) -> float:
    return math.exp(-t) * math.sin(50 * t) ** 2


def _lorentz(t: float) -> float:
    return 1 / (1 + t * t)


def _decay(t: float) -> float:
    return math.exp(-t)


def _tanh(t: float, x: float) -> float:
    return math.tanh(x)


def _bump(t: float, x: float) -> float:
    return x * math.exp(-x * x)


def _wave(t: float, x: float) -> float:
    return 0.4 * x + math.sin(0.2 * x)


def _bend(t: float, x: float) -> float:
    return -0.5 * x + math.atan(0.25 * x)


def stable_diffusion(sigma: Any = 0.2, rho: Any = 0.2) -> Diffusion:
    """The first example: a = −1, with tanh x in the drift and x·exp(−x²) in the observation."""
    drift, observation = (_ripple, _tanh, (0, 1)), (_lorentz, _bump, (-2 * math.exp(-1.5), 1))
    return Diffusion.linear_plus_fading(
        -1, 1, drift_terms=[drift], observation_terms=[observation], sigma=sigma, rho=rho, initial_var=0.2
    )


def unstable_diffusion(sigma: Any = 0.2, rho: Any = 0.2) -> Diffusion:
    """The second example: a = 0.5, with terms that fade like exp(−t)."""
    drift, observation = (_decay, _wave, (0.2, 0.6)), (_decay, _bend, (-0.5, -0.25))
    return Diffusion.linear_plus_fading(
        0.5, 1, drift_terms=[drift], observation_terms=[observation], sigma=sigma, rho=rho, initial_var=0.01
    )
