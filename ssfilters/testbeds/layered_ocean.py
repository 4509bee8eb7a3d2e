"""A twin experiment on a shallow-water ocean of the size of Hoang and Baraille's MICOM model."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage, sparse
from scipy.sparse.linalg import aslinearoperator

from ssfilters.arrays import Array, Seed
from ssfilters.largescale import (
    Assimilation,
    CovarianceGain,
    EvolvingGain,
    SeparableCovariance,
    Simulator,
    offline_scales,
    sample_errors,
)
from ssfilters.plots.style import Figure, panels
from ssfilters.testbeds import shallow_water as water
from ssfilters.testbeds.twin import Twin

# Sea-surface height for a metre of each layer's thickness.
_HEIGHT = water.PRESSURES[0] / water.GRAVITY
_EDDY_POINTS, _NOISE = 5.0, 0.01


def _window(shape: tuple[int, int], stress: float, steps: int, state: Array, cycle: int) -> Array:
    # The stress grows with the basin, so that its curl, which tilts the layers, is the same at any size.
    rows = shape[0]
    wind = -stress * rows / 140 / (1025 * water.DEPTHS[0]) * np.cos(2 * np.pi * np.arange(rows) / (rows - 1))
    fields = state.reshape(3, water.LAYERS, *shape)
    return np.asarray(water.integrate(fields, water.coriolis(rows), wind, steps).ravel())


def _eddies(rng: np.random.Generator, shape: tuple[int, int], vertical: Array) -> Array:
    """Return balanced eddies.

    Each column of `vertical` is an independent pattern's thickness in each layer.
    """
    fields = ndimage.gaussian_filter(
        rng.standard_normal((vertical.shape[1], *shape)), (0, _EDDY_POINTS, _EDDY_POINTS)
    )
    return water.balanced(np.tensordot(vertical, fields * 2 * np.sqrt(np.pi) * _EDDY_POINTS, 1)).ravel()


@dataclass(frozen=True)
class Ocean(Twin):
    """The experiment, with its filters and scores."""

    shape: tuple[int, int]

    def _fields(self, states: Array) -> Array:
        return states.reshape(*states.shape[:-1], 3, water.LAYERS, *self.shape)

    def _by_layer(self, correction: Array) -> Array:
        thickness = self._fields(correction)[0]
        return np.array(
            [water.balanced(thickness * unit[:, None, None]).ravel() for unit in np.eye(water.LAYERS)]
        )

    def _sampled(self, seed: Seed) -> tuple[Array, SeparableCovariance]:
        """Return eight sampled errors, and their covariance sized so that the height's is `obs_var`."""
        rng, layers = np.random.default_rng(seed), (water.LAYERS, *self.shape)
        first = np.array([_eddies(rng, self.shape, np.eye(water.LAYERS)) for _ in range(8)])
        samples = sample_errors(
            self.simulator, self.start, 8, 2, size=float(np.linalg.norm(first[0])), start=first
        ).samples
        cov = SeparableCovariance.from_samples(samples, layers, reach=2 * _EDDY_POINTS)
        cov.factors[0] *= self.obs_var / (_HEIGHT @ cov.factors[0] @ _HEIGHT)
        return samples, cov

    def evolving_gain(self, size: float = 1.0, seed: Seed = 0) -> EvolvingGain:
        """Return a gain with four samples, whose constant part is the fixed gain's balanced covariance.

        The samples' height has `size` times the noise's standard deviation. The set-up costs 18 runs, and
        sees no truth.
        """
        (samples, cov), balance = self._sampled(seed), water.balance_operator(*self.shape)
        samples = (
            samples[:4]
            * size
            * np.sqrt(self.obs_var / np.mean(np.square(aslinearoperator(self.operator) @ samples.T)))
        )
        places = np.tile(np.indices(self.shape).reshape(2, -1).T, (3 * water.LAYERS, 1))
        shape = balance @ SeparableCovariance(cov.factors) @ balance.T
        return EvolvingGain(samples, places, self.obs_var, radius=_EDDY_POINTS, cov=shape)

    def filters(self, seed: Seed = 0, **options: Any) -> dict[str, Assimilation]:
        """Return Hoang and Baraille's five runs by name. Their set-up costs 18 runs, and sees no truth.

        The gain spreads the height innovation over the layers by a separable covariance of sampled errors,
        sized so that its height variance is the observations'. Geostrophy gives the velocities.
        """
        samples, cov = self._sampled(seed)
        plain, widened = (
            CovarianceGain(m, self.obs_var, self._by_layer, 1e-2) for m in (cov, cov.with_model_error(3))
        )
        # A metre of thickness has about the energy of a centimetre a second.
        weights = np.repeat([1.0, 100.0, 100.0], self.start.size // 3)
        starts = [
            offline_scales(gain, samples, self.start, self.operator, weights) for gain in (plain, widened)
        ]
        return {
            "no assimilation": self.filter(None, **options),
            "fixed gain": self.filter(plain, adapt=None, **options),
            "offline start": self.filter(plain, adapt=None, scales=starts[0], **options),
            "adaptive gain": self.filter(plain, scales=starts[0], **options),
            "adaptive gain with model error": self.filter(widened, scales=starts[1], **options),
        }

    def scores(self, errors: Array) -> pd.Series:
        """Return the later cycles' RMS errors of height (cm), thickness (m) and velocity (cm/s)."""
        fields = self._fields(errors[len(errors) // 2 :])
        parts = {
            "height": 100 * np.tensordot(_HEIGHT, fields[:, 0], (0, 1)),
            "thickness": fields[:, 0],
            "velocity": 100 * fields[:, 1:],
        }
        return pd.Series({name: np.sqrt(np.mean(part**2)) for name, part in parts.items()})

    def plot_errors(self, errors: dict[str, Array]) -> "Figure":
        """Map the top layer's thickness and velocity errors, from one state's error for each name."""
        figure, axes = panels(2, len(errors), height=2.2, sharex=True, sharey=True)
        tops = [self._fields(error)[:, 0] for error in errors.values()]
        rows = (
            ("thickness error (m)", [top[0] for top in tops], "RdBu_r"),
            ("speed error (cm/s)", [100 * np.hypot(*top[1:]) for top in tops], "Blues"),
        )
        for row, (label, maps, colours) in zip(np.reshape(axes, (2, -1)), rows, strict=True):
            limit = np.quantile(np.abs(maps[0]), 0.99)
            for axis, values in zip(row, maps, strict=True):
                image = axis.imshow(
                    values, origin="lower", cmap=colours, vmin=-limit * (colours == "RdBu_r"), vmax=limit
                )
                axis.set(xticks=[], yticks=[])
            figure.colorbar(image, ax=list(row), label=label, shrink=0.85)
        for axis, name in zip(axes, errors, strict=False):
            axis.set_title(name.replace(" with", "\nwith"), fontsize="medium")
        return figure


def ocean(
    shape: tuple[int, int] = (140, 180), *, cycles: int = 40, steps: int = 800, seed: Seed = 0
) -> Ocean:
    """The ocean on a 15 km grid, its height seen to 1 cm at every third point after `steps` of 25 minutes.

    The truth has a wind 30% stronger than the model's, eddies at the start, and new ones in each window.

    Parameters
    ----------
    shape
        The grid's rows and columns, at least 16 each.
    cycles, steps
        How many windows are observed, and the steps in each.
    seed
        The seed of the random numbers.

    Returns
    -------
    Ocean
        A `Twin` with its own `filters` and `scores`.

    References
    ----------
    Hoang and Baraille, "Adaptive filter as efficient tool for data assimilation under uncertainties", 2020,
    doi:10.5772/intechopen.92194.

    Examples
    --------
    >>> from ssfilters import testbeds
    >>> testbeds.ocean((16, 16), cycles=2, steps=5).truth.shape
    (2, 3072)
    """
    if min(shape) < 16:
        raise ValueError(f"The grid needs at least 16 points each way, not {shape}.")
    rng = np.random.default_rng(seed)
    model = partial(_window, shape, 0.02, steps)
    nature = partial(_window, shape, 0.026, steps)
    start = np.zeros(3 * water.LAYERS * shape[0] * shape[1])
    for cycle in range(4):
        start = model(start, cycle)
    vertical = np.array([[12.0, 3.0], [8.0, -3.0], [4.0, -3.0], [2.0, 0.0]])
    truth = np.empty((cycles, start.size))
    truth[0] = start + _eddies(rng, shape, vertical)
    for cycle in range(1, cycles):
        truth[cycle] = nature(truth[cycle - 1], cycle) + _eddies(rng, shape, 0.3 * vertical)
    if not np.isfinite(truth).all():
        raise ValueError("The true ocean became unstable: a layer thinned out. Take fewer cycles or steps.")
    points = np.arange(shape[0] * shape[1]).reshape(shape)[2:-2:3, 2:-2:3].ravel()
    weights = np.r_[_HEIGHT, np.zeros(2 * water.LAYERS)][None]
    operator = sparse.kron(
        sparse.csr_array(weights), sparse.eye_array(shape[0] * shape[1], format="csr")[points], format="csr"
    )
    observations = (operator @ truth.T).T + _NOISE * rng.standard_normal((cycles, points.size))
    return Ocean(Simulator(model), operator, _NOISE**2, start, truth, observations, shape)
