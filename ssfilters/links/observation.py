"""Predictions and residuals behind a link. Each is a normal signal, which the family turns into values."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from ssfilters.arrays import Array, Mask, Seed
from ssfilters.core.algorithm import Detail
from ssfilters.core.check import joint_pvalue, step_scores
from ssfilters.core.distribution import Predictive
from ssfilters.core.fixed import FixedFilter, Labels, run_checked
from ssfilters.gaussian.observation import Observation
from ssfilters.kernels.general_loop import History
from ssfilters.kernels.step import INPUTS
from ssfilters.kernels.update import REGULAR
from ssfilters.links.family import LinkFamily, LinkPredictive
from ssfilters.links.smoothing import converged_pseudo_observations
from ssfilters.links.stage import link_family, link_reports, signal_moments

# Under a gain that is not Kalman's, the signal's moments come from this many paths, always from one seed.
_PATHS = 1000
_WIDER = (
    "A family with a dispersion, such as the negative binomial, allows for more spread, as does a noise in "
    "the signal."
)


def _over_paths(fixed: FixedFilter, blank: Array, labels: Labels) -> tuple[Array, Array]:
    """Return the signals' moments over paths that feed their own values back."""
    opened, rng = fixed.open(blank, Detail.MEANS, labels, draws=True), np.random.default_rng(0)
    history, own = opened.history, np.arange(blank.shape[1])
    centres, covs = np.empty((_PATHS, *blank.shape)), np.zeros(history.error_covs.shape)
    for k in range(_PATHS):
        opened.restore(fixed.start)
        opened.shocks[:] = -opened.shocks if k % 2 else rng.standard_normal(blank.shape)
        run_checked(opened, labels)
        centres[k], history.error_covs[:, own, own] = link_reports(history.reports, own.size)[:2]
        covs += history.error_covs
    centred = (centres - centres.mean(axis=0)).swapaxes(0, 1)
    return centres.mean(axis=0), (covs + centred.mT @ centred) / _PATHS


class LinkObservation(Observation, family=LinkFamily):
    """Values whose noise is set by their family."""

    advice: ClassVar[Mapping[str, str]] = {
        "too sluggish": (
            "Innovations are followed by more in the same direction. "
            "Raise Q or κ, or add what the model lacks."
        ),
        "too jumpy": "Innovations are followed by reversals, so the filter chases noise. Lower Q or κ.",
        "too confident": "The values vary more than their family allows, so the intervals are too narrow.",
        "too cautious": "The values vary less than their family has it, so the intervals are too wide.",
        "cure for variance": "",
        "cure": _WIDER,
        "cure for confidence": _WIDER,
    }

    @property
    def _kalman(self) -> bool:
        return all(rule.is_kalman for rule in self.fixed.rules)

    def _predictive(self, means: Array, covs: Array, sizes: Array, signal: bool) -> Predictive:
        matrices = self.fixed.matrices
        if signal:
            return Predictive(means - matrices["obs_intercept"], covs - matrices["obs_cov"])
        return LinkPredictive.of(link_family(self.fixed), means, covs, sizes)

    def check(self, values: Array, steps: Array) -> None:
        """Refuse values that the family cannot take, at the sizes that these steps hold."""
        link_family(self.fixed).check(values, steps[:, INPUTS:] if len(steps) else None, self.labels)

    def ahead(self, steps: int, signal: bool) -> Predictive:
        """Predict so many dates from the filter's start.

        Kalman's update keeps the signal's first two moments, so later signals have those of the model with no
        data. Any other gain adds more or less to the state than it takes from P, which paths measure.
        """
        blank = np.full((steps, self.fixed.shape.series), np.nan)
        history = self.fixed.run(blank, Detail.MEANS, self.labels).history
        means, covs, sizes = signal_moments(history.reports, history.error_covs)
        if steps > 1 and not self._kalman:
            centres, spreads = _over_paths(self.fixed, blank, self.labels)
            means[1:], covs[1:] = centres[1:], np.where(np.isinf(covs), np.inf, spreads)[1:]
        return self._predictive(means, covs, sizes, signal)

    def blank_moments(self, history: History, dates: slice, signal: bool) -> Array:
        """Return those of the signals. The family's dispersion counts as a variance of theirs."""
        (means, variances, *_), matrices = (
            link_reports(history.reports[dates], history.values.shape[1]),
            self.fixed.matrices,
        )
        if signal:
            return np.array(
                [means - matrices["obs_intercept"], variances - matrices["obs_cov"].diagonal(0, 1, 2)]
            )
        return np.array([means, variances + np.log1p(getattr(self.fixed.family, "dispersion", 0.0))])

    def one_step(self, reports: Array, error_covs: Array, in_turn: bool = False) -> LinkPredictive:
        """Return each date's distribution from its figures, `in_turn` given its earlier series too."""
        return LinkPredictive.of(link_family(self.fixed), *signal_moments(reports, error_covs, in_turn))

    def predicted(self, history: History, signal: bool) -> Predictive:
        """Return each date's distribution given the data before it."""
        if signal:
            return self._predictive(*signal_moments(history.reports, history.error_covs), True)
        return self.one_step(history.reports, history.error_covs)

    def given(self, history: History, means: Array, covs: Array, diffuse: bool, signal: bool) -> Predictive:
        """Return it given other moments of the signal."""
        _, variances, *_, sizes = link_reports(history.reports, means.shape[1])
        dates, series = np.nonzero(diffuse & np.isinf(variances) & (np.isnan(history.values) | (sizes == 0)))
        covs[dates, series, series] = np.inf
        return self._predictive(means, covs + self.noise(history), sizes, signal)

    def redrawn(self, history: History, rng: np.random.Generator) -> Array:
        """Draw each value given the data before it. One that resolves a diffuse direction stays as it is."""
        cases = self.one_step(history.reports, history.error_covs, in_turn=True).cases
        drawn = link_family(self.fixed).sample(cases.reshape(-1, 3), rng).reshape(cases.shape[:-1])
        return np.where(history.kinds == REGULAR, drawn, history.values)

    def innovation(self, reports: Array, error_cov: Array, values: Array) -> dict[str, Array]:
        """Return one date's `innovation` and `innovation_cov`, in the data's units."""
        predicted = self.one_step(reports[None], error_cov[None])
        return {"innovation": values - predicted.means[0], "innovation_cov": predicted.covs[0]}

    def residuals(self, history: History, counted: Mask, in_turn: bool = True, seed: Seed = None) -> Array:
        """Return quantile residuals."""
        return self.one_step(history.reports, history.error_covs, in_turn).quantile_residuals(
            np.where(counted, history.values, np.nan), seed
        )

    def _in_turn(self, scores: Array, history: History) -> Array:
        """Return the scores under `one_step` as those given their date's earlier ones."""
        return scores

    def judge(self, history: History) -> tuple[float, Array]:
        """Return one date's p-value, which includes a count's own chance, and its scores in mid-step."""
        predicted, values = self.one_step(history.reports, history.error_covs, True), history.values
        known, step = np.nan_to_num(values), predicted.family.discrete
        own = predicted.log_density(known) if step else np.full(known.shape, -np.inf)
        found = step_scores(predicted.tails(known - step)[0], own, predicted.tails(known)[1])
        scores, inner = (self._in_turn(np.where(history.kinds == REGULAR, z, np.nan), history) for z in found)
        return joint_pvalue(inner), scores[0]

    def pseudo_observations(
        self, endog: Array, full: Callable[[], History]
    ) -> tuple[FixedFilter, Array] | None:
        """Return the pseudo-observations of expectation propagation. Another gain keeps the filter's."""
        return converged_pseudo_observations(self.fixed, endog, full(), self.labels) if self._kalman else None
