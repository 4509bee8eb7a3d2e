"""What a robust filter's volatility and shifts mean for its noise, its gain and its smoother."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.fixed import FixedFilter
from ssfilters.gaussian.observation import Observation
from ssfilters.kernels.general_loop import History
from ssfilters.robust.family import StudentT
from ssfilters.robust.hindsight import Hindsight, judge, obs_noise, robust_figures


class RobustObservation(Observation, family=StudentT):
    """A signal plus heavy-tailed noise, whose variance moves."""

    advice: ClassVar[Mapping[str, str]] = {
        "cure": (
            "That remains although the filter is robust. Free any of its parameters that are held, give each "
            "sensor its own group, or treat wrong values as missing."
        )
    }
    _hindsight: Hindsight | None = None

    def hindsight(self, endog: Array, full: History) -> Hindsight:
        """Return the outliers and shifts of the run that this belongs to."""
        if self._hindsight is None:
            self._hindsight = judge(self.fixed, endog, full, robust_figures(self.fixed, full), self.labels)
        return self._hindsight

    def noise(self, history: History) -> Array:
        """Return H at each date's volatility."""
        return obs_noise(self.fixed, robust_figures(self.fixed, history))

    def effective_gains(self, history: History, designs: Array) -> Array:
        """Return the share of each innovation that is taken up. A single series' includes the shift."""
        shares = super().effective_gains(history, designs)
        if shares.shape[1] == 1:
            moves = designs @ (history.filtered_states - history.predicted_states)[..., None]
            clear = np.abs(history.errors) > 1e-3 * np.sqrt(history.error_covs[:, 0])
            np.divide(moves[..., 0], history.errors, out=shares, where=clear)
        return shares

    def pseudo_observations(
        self, endog: Array, full: Callable[[], History]
    ) -> tuple[FixedFilter, Array] | None:
        """Return the filter with a wide noise at each outlier, and a wide shock at each shift."""
        return (self.hindsight(endog, full()).fixed, endog) if self.fixed.keeps_cov else None

    def shock_loadings(self) -> Array:
        """Refuse, unless the filter has no covariance and so no shifts."""
        if self.fixed.keeps_cov:
            raise NotImplementedError(
                "A robust filter's shifts are not among the model's shocks. Use outliers, or the changes of "
                "smoothed_state."
            )
        return super().shock_loadings()
