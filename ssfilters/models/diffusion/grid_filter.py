"""The optimal filter of a scalar diffusion, as a density on a grid."""

import math

import numpy as np

from ssfilters.arrays import Array
from ssfilters.models.diffusion.equations import Equations

_MOST_POINTS = 3000


class GridFilter:
    """The densities of many paths at once.

    Each interval moves them by the flow and its noise, and weighs them.
    """

    def __init__(self, equations: Equations, paths: int, low: float, high: float, spacing: float) -> None:
        margin = 0.25 * (high - low) + 10 * spacing
        points = max(math.ceil((high - low + 2 * margin) / spacing), 60)
        if points > _MOST_POINTS:
            raise ValueError(
                f"The state ranges over {points} times one interval's noise, and the grid takes at most "
                f"{_MOST_POINTS}. Use longer intervals or a shorter horizon."
            )
        self._equations, self.grid = equations, np.linspace(low - margin, high + margin, points)
        self._grid_step = self.grid[1] - self.grid[0]
        self.densities = np.tile(self._kernel(np.array([equations.mean]), equations.variance), (paths, 1))

    def _kernel(self, means: Array, variances: Array | float) -> Array:
        """Return a normal density on the grid for each mean. One narrower than the grid is widened to it."""
        spreads = np.reshape(np.maximum(variances, 0.3 * self._grid_step**2), (-1, 1))
        exponents = -0.5 * (self.grid - means[:, None]) ** 2 / spreads
        # Weights that would be denormal numbers slow the product down many times.
        weights = np.exp((exponents - exponents.max(axis=1, keepdims=True)).clip(-200))
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def advance(self, times: Array, increments: Array) -> None:
        """Take each path's increment over an interval, whose substeps end at `times[1:]`. NaN is a gap."""
        flow, shown, spread, noise = self.grid, np.zeros_like(self.grid), np.zeros_like(self.grid), 0.0
        for time, length in zip(times, np.diff(times), strict=False):
            sigma, rho = self._equations.noises(time)
            shown = shown + self._equations.evaluate("observation", time, flow) * length
            noise = noise + rho**2 * length
            later = flow + self._equations.evaluate("drift", time, flow) * length
            stretch = np.divide(
                np.gradient(later), gaps := np.gradient(flow), out=np.ones_like(flow), where=gaps != 0
            )
            flow, spread = later, stretch**2 * spread + sigma**2 * length
        exponents = np.nan_to_num(-0.5 * (increments[:, None] - shown) ** 2 / noise)
        weighted = self.densities * np.exp((exponents - exponents.max(axis=1, keepdims=True)).clip(-200))
        self.densities = (weighted / weighted.sum(axis=1, keepdims=True)) @ self._kernel(flow, spread)

    @property
    def means(self) -> Array:
        """Each path's conditional mean."""
        return self.densities @ self.grid

    @property
    def variances(self) -> Array:
        """Each path's conditional variance."""
        return np.asarray(np.sum(self.densities * (self.grid - self.means[:, None]) ** 2, axis=1))
