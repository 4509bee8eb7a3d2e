"""A filter's figures by date, under statsmodels' names and with time last. Each is computed when asked."""

from functools import cached_property
from typing import Any

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.kernels.conditioning import counted_values
from ssfilters.kernels.core import MATRICES
from ssfilters.kernels.driver import History
from ssfilters.kernels.runner import Carry, Detail
from ssfilters.statespace.engine.engine import date_densities
from ssfilters.statespace.engine.origin import Origin
from ssfilters.statespace.engine.realization import Labels, Realization, Run
from ssfilters.statespace.engine.smoothing import Smoothed, smooth
from ssfilters.theory.covariances import generalized_inverse

# The size past which covariances by date are refused.
_COVARIANCE_BYTES = 8 << 30


def time_last(array: Array) -> Array:
    """Move the leading axis of dates to the end."""
    return np.moveaxis(array, 0, -1)


class FilterOutput:
    """What `results.filter_results` and `results.smoother_results` hold."""

    filter_concentrated = False
    memory_no_forecast_mean = memory_no_forecast_cov = memory_no_filtered_mean = False

    def __init__(
        self, realization: Realization, endog: Array, labels: Labels, origin: Origin, pending: bool
    ) -> None:
        self._realization, self._labels, self._origin, self._pending = realization, labels, origin, pending
        self._data: Array | None = endog
        self.nobs, self.k_endog = endog.shape
        _, self.k_states, self.k_posdef, _ = realization.shape
        self.loglikelihood_burn = realization.burn
        self.time_invariant = not realization.varying

    def __getattr__(self, name: str) -> Any:
        if name in MATRICES:
            return time_last(self._realization.matrices[name])
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if not isinstance(value, Run | Smoothed)}

    def _forget(self) -> None:
        """Drop the data and all that has a date, but keep the state that the filter reached."""
        kept = {"_carry": self._carry, "nobs_diffuse": self.nobs_diffuse}
        for name, member in vars(type(self)).items():
            if isinstance(member, cached_property):
                self.__dict__.pop(name, None)
        self.__dict__.update(kept, _data=None)
        self._realization = self._realization.window(0, 2, self._realization.start)

    @property
    def _endog(self) -> Array:
        if self._data is None:
            raise ValueError(
                "These results were saved without their data. They can forecast and be extended."
            )
        return self._data

    @cached_property
    def _means(self) -> Run:
        return self.__dict__.get("_full") or self._realization.run(self._endog, Detail.MEANS, self._labels)

    @cached_property
    def _full(self) -> Run:
        size = 8 * 10 * self.nobs * self.k_states**2
        if size > _COVARIANCE_BYTES:
            raise MemoryError(
                f"Covariances of {self.k_states} states at {self.nobs} dates need about {size / 2**30:.0f} "
                "GB. Apply the results to a shorter stretch of the data."
            )
        return self._realization.run(self._endog, Detail.COVARIANCES, self._labels)

    @property
    def _history(self) -> History:
        return self._means.history

    @cached_property
    def _carry(self) -> Carry:
        run = self.__dict__.get("_means") or self._realization.run(self._endog, Detail.NOTHING, self._labels)
        return run.carry

    def _carry_at(self, date: int) -> Carry:
        """Return the filter's state before this date."""
        if date == self.nobs:
            return self._carry
        start = self._realization.start
        if date == 0:
            return start
        return (
            self._realization.window(0, date, start)
            .run(self._endog[:date], Detail.NOTHING, self._labels)
            .carry
        )

    def _require_linearization(self) -> None:
        if (dynamics := self._realization.dynamics) is not None and not dynamics.linearizes:
            raise NotImplementedError(
                "This filter has no transition or design matrix, so it gives predicted and filtered states "
                "alone."
            )

    def _smooth(self, covariances: bool) -> Smoothed:
        self._require_linearization()
        final = self._realization.moments(self._full.carry).cov
        matrices = self._realization.matrices
        noise = matrices["selection"] @ self._shock_loadings
        return smooth(self._full.history, final, noise, self._realization.rule.is_kalman, covariances)

    @cached_property
    def _smoothed(self) -> Smoothed:
        return self._smooth(covariances=True)

    @cached_property
    def _counted(self) -> Mask:
        """The values for residual diagnostics: observed, past the burn-in, and not at a diffuse date."""
        return counted_values(self._history.kinds, max(self.loglikelihood_burn, self._origin.vague_dates))

    @property
    def endog(self) -> Array:
        """The data."""
        return self._endog.T

    @property
    def missing(self) -> Any:
        """1 where a value is missing."""
        return np.isnan(self.endog).astype(np.int32)

    @property
    def nmissing(self) -> Any:
        """The count of missing values at each date."""
        return self.missing.sum(axis=0)

    @cached_property
    def nobs_diffuse(self) -> int:
        """The dates until no part of the state is diffuse."""
        realization, dates = self._realization, 0
        if realization.moments(realization.start).unresolved:
            runner = realization.runner(self._endog, Detail.NOTHING, self._labels)
            moments = realization.moments(realization.start._replace(moments=runner.core.moments))
            while dates < self.nobs and moments.unresolved:
                runner.run(dates, dates := dates + 1)
        return dates

    @cached_property
    def llf_obs(self) -> Array:
        """Each date's log density."""
        history = self._history
        densities = date_densities(
            history.kinds, history.innovations, history.variances, self.loglikelihood_burn
        )
        densities[0] += self._origin.offset
        return densities

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return float(self.llf_obs.sum())

    @property
    def initial_state(self) -> Array:
        """The mean at the first date."""
        return self._realization.moments(self._realization.start).mean

    @property
    def initial_state_cov(self) -> Array:
        """The finite part of the covariance at the first date."""
        return self._realization.moments(self._realization.start).cov

    @property
    def initial_diffuse_state_cov(self) -> Array:
        """The infinite part of the covariance at the first date."""
        factor = self._realization.moments(self._realization.start).diffuse
        return factor @ factor.T

    @property
    def forecasts(self) -> Array:
        """The one-step predictions."""
        return self._history.forecasts.T

    @property
    def forecasts_error(self) -> Array:
        """The innovations."""
        return self._history.errors.T

    @property
    def forecasts_error_cov(self) -> Array:
        """The innovations' covariances."""
        return time_last(self._history.error_covs)

    @cached_property
    def standardized_forecasts_error(self) -> Array:
        """The whitened innovations. NaN where a value is missing or its date resolves a diffuse direction."""
        history = self._history
        spread = np.sqrt(np.where(self._counted, history.variances, np.nan))
        return (history.innovations / spread).T

    @cached_property
    def predicted_state(self) -> Array:
        """The predicted states, with one more after the last date."""
        last = self._realization.moments(self._means.carry).mean
        return np.vstack([self._history.predicted_states, last * np.nan if self._pending else last]).T

    @cached_property
    def predicted_state_cov(self) -> Array:
        """Their covariances."""
        last = self._realization.moments(self._full.carry).cov
        return time_last(np.concatenate([self._full.history.predicted_covs, last[None]]))

    @cached_property
    def predicted_diffuse_state_cov(self) -> Array:
        """The infinite part of those covariances."""
        last = self._realization.moments(self._full.carry)
        factors = np.concatenate([self._full.history.diffuse, last.diffuse[None] * last.unresolved])
        return time_last(factors @ factors.mT)

    @property
    def forecasts_error_diffuse_cov(self) -> Array:
        """The infinite part of the innovations' covariances."""
        factors = self._full.history.designs @ self._full.history.diffuse
        return time_last(factors @ factors.mT)

    @property
    def filtered_state(self) -> Array:
        """The filtered states."""
        return self._history.filtered_states.T

    @property
    def filtered_state_cov(self) -> Array:
        """Their covariances."""
        return time_last(self._full.history.filtered_covs)

    @property
    def kalman_gain(self) -> Array:
        """T G, with G the gain that the filter used: what an innovation adds to the next prediction."""
        self._require_linearization()
        return time_last(self._full.history.transitions @ self._full.history.gains)

    @cached_property
    def smoothed_state(self) -> Array:
        """The smoothed states, which cost far less than their covariances."""
        return (self.__dict__.get("_smoothed") or self._smooth(covariances=False)).states.T

    @property
    def smoothed_state_cov(self) -> Array:
        """Their covariances."""
        return time_last(self._smoothed.covs)

    @property
    def smoothed_state_autocov(self) -> Array:
        """The smoothed covariance of each date's next state with its own."""
        return time_last(self._smoothed.autocovs)

    @property
    def scaled_smoothed_estimator(self) -> Array:
        """The smoother's r."""
        return self._smoothed.scores.T

    @property
    def scaled_smoothed_estimator_cov(self) -> Array:
        """The smoother's N."""
        return time_last(self._smoothed.weights)

    def _observed(self, states: Array, covs: Array) -> tuple[Array, Array]:
        """Return the series' mean and its covariance, without their noise, given moments of the states."""
        self._require_linearization()
        history = self._full.history
        shift = history.designs @ (states - history.predicted_states)[..., None]
        return history.forecasts + shift[..., 0], history.designs @ covs @ history.designs.mT

    @property
    def smoothed_forecasts(self) -> Array:
        """The series' smoothed means."""
        return self._observed(self._smoothed.states, self._smoothed.covs)[0].T

    @property
    def _shock_loadings(self) -> Array:
        matrices = self._realization.matrices
        return matrices["state_cov"] @ matrices["selection"].mT

    @property
    def smoothed_state_disturbance(self) -> Array:
        """The smoothed shocks to the state."""
        return (self._shock_loadings @ self._smoothed.scores[..., None])[..., 0].T

    @property
    def smoothed_state_disturbance_cov(self) -> Array:
        """Their covariances."""
        loadings = self._shock_loadings
        return time_last(
            self._realization.matrices["state_cov"] - loadings @ self._smoothed.weights @ loadings.mT
        )

    @cached_property
    def _noise(self) -> tuple[Array, Array, Array]:
        """Return the smoothed observation noise, its covariance, and H⁺ over the observed series."""
        history, obs_cov = self._full.history, self._realization.matrices["obs_cov"]
        seen = ~np.isnan(history.values)
        inverse = generalized_inverse(obs_cov * (seen[:, :, None] & seen[:, None, :]))
        mean, cov = self._observed(self._smoothed.states, self._smoothed.covs)
        spread = obs_cov @ inverse
        noise = spread @ np.where(seen, history.values - mean, 0.0)[..., None]
        return noise[..., 0], obs_cov - spread @ obs_cov + spread @ cov @ spread.mT, inverse

    @property
    def smoothed_measurement_disturbance(self) -> Array:
        """The smoothed observation noise."""
        return self._noise[0].T

    @property
    def smoothed_measurement_disturbance_cov(self) -> Array:
        """Its covariances."""
        return time_last(self._noise[1])

    @property
    def smoothing_error(self) -> Array:
        """Durbin and Koopman's u = F⁻¹v − (T K)'r."""
        if not self._realization.rule.is_kalman:
            raise NotImplementedError(
                "smoothing_error is defined for the Kalman gain alone. Use smoothed_measurement_disturbance."
            )
        history = self._full.history
        weighted = history.precisions @ np.nan_to_num(history.errors)[..., None]
        return (weighted - (history.transitions @ history.gains).mT @ self._smoothed.scores[..., None])[
            ..., 0
        ].T
