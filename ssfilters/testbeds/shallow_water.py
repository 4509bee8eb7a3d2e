"""Four layers of shallow water over a deep one at rest, on a rotating plane, driven by wind.

The grid is Arakawa's C, in a closed basin. A state is the layers' thickness anomalies in metres, and then
their eastward and northward velocities in metres a second, each as layer × row × column.
"""

from typing import Annotated

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ssfilters._numba.compilation import vectorized
from ssfilters.arrays import Array, Matrix, Vector

LAYERS, SPACING, TIME_STEP, GRAVITY = 4, 15e3, 1500.0, 9.81
DEPTHS = np.array([300.0, 300.0, 400.0, 500.0])
_REDUCED_GRAVITIES = np.array([0.02, 0.01, 0.006, 0.004])
# The pressure in each layer, over the density, that a metre of each layer's thickness makes.
PRESSURES = np.cumsum(_REDUCED_GRAVITIES[::-1])[::-1][np.maximum.outer(range(LAYERS), range(LAYERS))]
_VISCOSITY, _DIFFUSIVITY = 500.0, 400.0


def coriolis(rows: int) -> Array:
    """Return the Coriolis parameter of each row, on a beta plane around 35° north."""
    return 8.4e-5 + 1.9e-11 * SPACING * (np.arange(rows) - rows / 2)


@vectorized
def _thicken(h: Matrix, u: Matrix, v: Matrix, depth: float, out: Matrix) -> None:
    rows, columns = h.shape
    courant, mix = TIME_STEP / SPACING, _DIFFUSIVITY * TIME_STEP / SPACING**2
    for j in range(1, rows - 1):
        here, north, south, east, up, down, new = h[j], h[j + 1], h[j - 1], u[j], v[j], v[j - 1], out[j]
        for i in range(columns - 2):
            west_h, centre, east_h = here[i], here[i + 1], here[i + 2]
            flux = east[i + 1] * (depth + 0.5 * (centre + east_h)) - east[i] * (
                depth + 0.5 * (centre + west_h)
            )
            flux += up[i + 1] * (depth + 0.5 * (centre + north[i + 1])) - down[i + 1] * (
                depth + 0.5 * (centre + south[i + 1])
            )
            new[i + 1] = (
                centre - courant * flux + mix * (west_h + east_h + north[i + 1] + south[i + 1] - 4.0 * centre)
            )
        # The rim copies its neighbours, so that nothing diffuses through the walls.
        new[0], new[columns - 1] = new[1], new[columns - 2]
    for i in range(columns):
        out[0, i], out[rows - 1, i] = out[1, i], out[rows - 2, i]


@vectorized
def _accelerate(
    own: Matrix, other: Matrix, pressure: Matrix, turning: Vector, push: Vector, eastward: bool, out: Matrix
) -> None:
    """Step one velocity. `other` is averaged onto its faces, which lie east or north of each cell."""
    rows, columns = own.shape
    courant, mix = TIME_STEP / SPACING, _VISCOSITY * TIME_STEP / SPACING**2
    for j in range(1, rows - 1 if eastward else rows - 2):
        here, north, south, new, behind = own[j], own[j + 1], own[j - 1], out[j], pressure[j, 1:]
        ahead = pressure[j, 2:] if eastward else pressure[j + 1, 1:]
        near, far = (other[j, 1:], other[j - 1, 1:]) if eastward else (other[j, 0:], other[j + 1, 0:])
        turn, wind = TIME_STEP * turning[j], TIME_STEP * push[j]
        for i in range(columns - 3 if eastward else columns - 2):
            centre, across = here[i + 1], 0.25 * (near[i] + near[i + 1] + far[i] + far[i + 1])
            speed_x, speed_y = (centre, across) if eastward else (across, centre)
            drift = 0.5 * (speed_x * (here[i + 2] - here[i]) + speed_y * (north[i + 1] - south[i + 1]))
            friction = mix * (here[i] + here[i + 2] + north[i + 1] + south[i + 1] - 4.0 * centre)
            new[i + 1] = centre + turn * across + wind + friction - courant * (drift + ahead[i] - behind[i])


@vectorized
def integrate(state: Annotated[Array, 4], turning: Vector, wind: Vector, steps: int) -> Array:
    """Return the state (3 × layer × row × column) after so many forward-backward steps."""
    now, later = state.copy(), state.copy()
    pressure, calm, back = np.empty(state.shape[2:]), np.zeros_like(wind), -turning
    flat = pressure.reshape(-1)
    for _ in range(steps):
        for k in range(LAYERS):
            _thicken(now[0, k], now[1, k], now[2, k], DEPTHS[k], later[0, k])
        h = later[0].reshape(LAYERS, -1)
        for k in range(LAYERS):
            a, b, c, d = PRESSURES[k, 0], PRESSURES[k, 1], PRESSURES[k, 2], PRESSURES[k, 3]
            for i in range(flat.size):
                flat[i] = a * h[0, i] + b * h[1, i] + c * h[2, i] + d * h[3, i]
            _accelerate(now[1, k], now[2, k], pressure, turning, wind if k == 0 else calm, True, later[1, k])
            _accelerate(now[2, k], later[1, k], pressure, back, calm, False, later[2, k])
        now, later = later, now
    return now


def _fade(count: int) -> Array:
    inward = np.minimum(np.arange(count), np.arange(count)[::-1])
    return np.asarray(np.sin(np.pi / 2 * np.clip((inward - 1) / 4, 0, 1)) ** 2)


def balanced(thickness: Array) -> Array:
    """Return the state with these anomalies and their geostrophic velocities, faded out at the walls."""
    _, rows, columns = thickness.shape
    state = np.zeros((3, *thickness.shape))
    state[0] = thickness * np.outer(_fade(rows), _fade(columns))
    stream = np.tensordot(PRESSURES, state[0], 1) / (4 * SPACING * coriolis(rows)[:, None])
    eastern, northern = stream[:, :, 1:-2] + stream[:, :, 2:-1], stream[:, 1:-2] + stream[:, 2:-1]
    state[1, :, 1:-1, 1:-2] = eastern[:, :-2] - eastern[:, 2:]
    state[2, :, 1:-2, 1:-1] = northern[:, :, 2:] - northern[:, :, :-2]
    return state


def balance_operator(rows: int, columns: int) -> LinearOperator:
    """Return `balanced` on flat arrays, with its transpose."""

    def stencil(count: int, offsets: list[int], weights: list[float], rim: int) -> sparse.sparray:
        inside = (np.arange(count) >= 1) & (np.arange(count) < count - rim)
        return sparse.diags_array(inside * 1.0) @ sparse.diags_array(
            weights, offsets=offsets, shape=(count,) * 2
        )

    faces = [stencil(count, [0, 1], [1.0, 1.0], 2) for count in (rows, columns)]
    slopes = [stencil(count, [-1, 1], [-1.0, 1.0], 1) for count in (rows, columns)]
    over_coriolis = sparse.diags_array(np.repeat(1 / (4 * SPACING * coriolis(rows)), columns))
    curls = [sparse.kron(-slopes[0], faces[1]), sparse.kron(faces[0], slopes[1])]
    blocks = [sparse.eye_array(LAYERS * rows * columns)]
    blocks += [sparse.kron(PRESSURES, curl @ over_coriolis) for curl in curls]
    fade = sparse.diags_array(np.tile(np.outer(_fade(rows), _fade(columns)).ravel(), LAYERS))
    return aslinearoperator(sparse.csr_array(sparse.vstack(blocks) @ fade))
