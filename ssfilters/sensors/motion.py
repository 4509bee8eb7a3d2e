"""Ready models of motion. Their states begin with the positions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssfilters.arrays import Array


@dataclass(frozen=True, eq=False)
class Motion:
    """What a ready model supplies of `SensorModel`'s arguments: `drift` or `transition`, and the rest."""

    state_names: tuple[str, ...]
    selection: tuple[str, ...]
    drift: Array | None = None
    transition: Any = None
    angles: tuple[str, ...] = ()


def _integrators(axes: int | Sequence[str], prefixes: Sequence[str]) -> Motion:
    """Return a chain of states, each the rate of the one before. Noise moves the last."""
    if isinstance(axes, int) and not 1 <= axes <= 3:
        raise ValueError(f"axes must be 1, 2 or 3, or the axes' names, not {axes}.")
    axes = list("xyz"[:axes]) if isinstance(axes, int) else [axes] if isinstance(axes, str) else list(axes)
    names = tuple(f"{prefix}{axis}" for prefix in prefixes for axis in axes)
    return Motion(names, names[-len(axes) :], drift=np.eye(len(names), k=len(axes)))


def constant_velocity(axes: int | Sequence[str] = 2) -> Motion:
    """Return the motion whose acceleration is white noise, with the states x, y, vx and vy.

    Parameters
    ----------
    axes
        Their count, or their names.

    Returns
    -------
    Motion
        For `SensorModel`'s `transition`. Its `diffusion_cov` is then that of the velocities.

    Examples
    --------
    >>> import ssfilters as ssf
    >>> ssf.constant_velocity(3).state_names
    ('x', 'y', 'z', 'vx', 'vy', 'vz')
    """
    return _integrators(axes, ("", "v"))


def constant_acceleration(axes: int | Sequence[str] = 2) -> Motion:
    """Return the motion whose jerk is white noise, with the states x, y, vx, vy, ax and ay.

    Parameters
    ----------
    axes
        Their count, or their names.

    Returns
    -------
    Motion
        For `SensorModel`'s `transition`. Its `diffusion_cov` is then that of the accelerations.

    Examples
    --------
    >>> import ssfilters as ssf
    >>> ssf.constant_acceleration(["z"]).state_names
    ('z', 'vz', 'az')
    """
    return _integrators(axes, ("", "v", "a"))


def _along_arc(state: Array, params: Any, dt: float, inputs: Array) -> tuple[float, ...]:
    # The chord has the mean heading, and this form of its length holds through a turn rate of zero.
    half = 0.5 * state[4] * dt
    square = half * half
    shortening = math.sin(half) / half if square > 1e-4 else 1 - square / 6 * (1 - square / 20)
    chord, heading = state[3] * dt * shortening, state[2] + half
    x, y = state[0] + chord * math.cos(heading), state[1] + chord * math.sin(heading)
    return x, y, heading + half, state[3], state[4]


def constant_turn_rate() -> Motion:
    """Return the motion along an arc in the plane, with the states x, y, heading, speed and turn_rate.

    The heading is in radians, from the x axis toward the y axis.

    Returns
    -------
    Motion
        For `SensorModel`'s `transition`. Its `diffusion_cov` is that of all five states, unless `selection`
        names some.

    Examples
    --------
    >>> import ssfilters as ssf
    >>> ssf.constant_turn_rate().state_names
    ('x', 'y', 'heading', 'speed', 'turn_rate')
    """
    names = ("x", "y", "heading", "speed", "turn_rate")
    return Motion(names, names, transition=_along_arc, angles=("heading",))
