"""The observation protocol: all that depends on how the data are distributed about the model's signal."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import ClassVar

import numpy as np

from ssfilters.arrays import Array, Mask
from ssfilters.core.algorithm import Algorithm, Detail
from ssfilters.core.check import Check, joint_pvalue
from ssfilters.core.distribution import Family, Predictive
from ssfilters.core.fixed import FixedFilter, Labels
from ssfilters.gaussian.look_ahead import additive_ahead, steady_covs
from ssfilters.kernels.general_loop import History
from ssfilters.kernels.update import REGULAR


class Observation:
    """Normal data. A subclass names its `Family` and any `Algorithm`, and overrides what differs.

    The density itself is the stage's, in the compiled loop. Each method reads the `History` of a run.
    """

    _by_family: ClassVar[dict[tuple[type[Family], type[Algorithm]], type["Observation"]]] = {}
    # What `tuning` says in place of its usual advice.
    advice: ClassVar[Mapping[str, str]] = {}

    def __init_subclass__(cls, family: type[Family], algorithm: type[Algorithm] = Algorithm) -> None:
        Observation._by_family[family, algorithm] = cls

    def __init__(self, fixed: FixedFilter, labels: Labels) -> None:
        self.fixed, self.labels = fixed, labels

    @staticmethod
    def of(fixed: FixedFilter, labels: Labels) -> "Observation":
        """Return that of a filter's family, and of its algorithm if that has its own."""
        kinds = map(Observation._by_family.get, product(type(fixed.family).__mro__, fixed.algorithm.__mro__))
        return next(filter(None, kinds), Observation)(fixed, labels)

    def check(self, values: Array, steps: Array) -> None:
        """Refuse values that the family cannot take, at these `Dynamics.steps`."""

    # The predictive distribution. With `signal`, it is that of Z a.

    def ahead(self, steps: int, signal: bool) -> Predictive:
        """Predict so many dates from the filter's start."""
        if self.fixed.gaussian:
            return additive_ahead(self.fixed, steps, self.labels, signal)
        if signal:
            raise NotImplementedError("This filter's algorithm forecasts the series, and not their signal.")
        blank = np.full((steps, self.fixed.shape.series), np.nan)
        return self.fixed.open(blank, Detail.COVARIANCES, self.labels).predict()

    def blank_moments(self, history: History, dates: slice, signal: bool) -> Array:
        """Return the means at dates with no data, and variances by which to compare filters of one kind.

        A filter with no covariance must have drawn shocks of zero, which show its gain.
        """
        means, covs = history.forecasts[dates], history.error_covs[dates]
        if not self.fixed.keeps_cov and self.fixed.constant:
            covs = steady_covs(self.fixed, history.gains[dates][0], covs)
        variances = covs.diagonal(0, 1, 2)
        if signal:
            matrices = self.fixed.matrices
            return np.array(
                [means - matrices["obs_intercept"], variances - matrices["obs_cov"].diagonal(0, 1, 2)]
            )
        return np.array([means, variances * self.fixed.family.width**2])

    def noise(self, history: History) -> Array:
        """Return H, by date if a stage has changed it."""
        return self.fixed.matrices["obs_cov"]

    def predicted(self, history: History, signal: bool) -> Predictive:
        """Return each date's distribution given the data before it."""
        if signal:
            return self.given(
                history, history.forecasts, history.error_covs - self.noise(history), False, True
            )
        return Predictive(
            history.forecasts, history.error_covs * self.fixed.family.variance, self.fixed.family
        )

    def given(self, history: History, means: Array, covs: Array, diffuse: bool, signal: bool) -> Predictive:
        """Return it given other moments of Z a + d. If `diffuse`, later data have not resolved the start."""
        if signal:
            return Predictive(means - self.fixed.matrices["obs_intercept"], covs)
        return Predictive(means, covs + self.noise(history))

    def smoothed(
        self, history: History, means: Array, covs: Array, diffuse: bool, signal: bool
    ) -> Predictive:
        """Return it given the smoother's moments."""
        return self.given(history, means, covs, diffuse, signal)

    def by_algorithm(self, ran: Algorithm, information_set: str, signal: bool) -> Predictive:
        """Return it from an algorithm that is not the Gaussian filter, and has run over the data."""
        return ran.given(information_set, signal)

    def redrawn(self, history: History, rng: np.random.Generator) -> Array:
        """Draw each value given the data before it. One that resolves a diffuse direction stays as it is."""
        shocks = np.sqrt(history.variances) * self.fixed.family.draw(rng, history.values.shape)
        return history.values + np.where(history.kinds == REGULAR, shocks - history.innovations, 0.0)

    # Residuals.

    def innovation(self, reports: Array, error_cov: Array, values: Array) -> dict[str, Array]:
        """Return one date's `innovation` and `innovation_cov`, if they are not the loop's."""
        return {}

    def residuals(self, history: History, counted: Mask, in_turn: bool = True) -> Array:
        """Return the values that count as standard normal ones, `in_turn` given their date's earlier ones."""
        family = self.fixed.family
        if in_turn:
            return family.standardize(
                history.innovations / np.sqrt(np.where(counted, history.variances, np.nan))
            )
        spreads = np.sqrt(np.where(counted, np.diagonal(history.error_covs, axis1=1, axis2=2), np.nan))
        return family.standardize((history.errors / spreads).reshape(-1, 1)).reshape(spreads.shape)

    def judge(self, history: History) -> tuple[float, Array]:
        """Return the p-value of a history's only date, and its values' normal scores in turn."""
        scores = self.residuals(history, history.kinds == REGULAR)[0]
        return joint_pvalue(scores), scores

    def checked(self, history: History, density: float) -> Check:
        """Return the verdict on that date. A log density of −∞ marks values that the model rules out."""
        if density == -np.inf:
            return Check(0.0, density, np.full(history.values.size, np.nan))
        pvalue, scores = self.judge(history)
        return Check(pvalue, density, scores)

    def effective_gains(self, history: History, designs: Array) -> Array:
        """Return the share of each innovation that its series' filtered value takes up."""
        return np.asarray(
            np.einsum("tij,tji->ti", np.broadcast_to(designs, history.gains.mT.shape), history.gains)
        )

    # Smoothing.

    def pseudo_observations(
        self, endog: Array, full: Callable[[], History]
    ) -> tuple[FixedFilter, Array] | None:
        """Return a normal filter and data whose smoothed moments are these data's, unless this is one."""
        return None

    def with_hindsight(
        self, endog: Array, rng: np.random.Generator, fewer: int = 1
    ) -> tuple[float, Array] | None:
        """Return a log-likelihood and smoothed paths that are better than a particle filter's, if any are.

        The paths are so many times `fewer` than the particles.
        """
        return None

    def shock_loadings(self) -> Array:
        """Return Q R', which turns the smoother's r into the model's shocks."""
        return np.asarray(self.fixed.matrices["state_cov"] @ self.fixed.matrices["selection"].mT)


def look_ahead(fixed: FixedFilter, steps: int, labels: Labels, signal: bool = False) -> Predictive:
    """Predict so many dates from a filter's start."""
    return Observation.of(fixed, labels).ahead(steps, signal)
