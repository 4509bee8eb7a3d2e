"""What a robust filter's volatility and shifts mean for its noise, its gain and its smoother."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from itertools import pairwise
from typing import ClassVar, NoReturn

import numpy as np
from scipy import special

from ssfilters.arrays import Array
from ssfilters.core.distribution import Predictive
from ssfilters.core.fixed import FixedFilter, Labels
from ssfilters.gaussian.diffuse import DiffuseStart
from ssfilters.gaussian.observation import Observation
from ssfilters.gaussian.passes import Passes
from ssfilters.kernels.general_loop import History
from ssfilters.kernels.step import LENGTH
from ssfilters.kernels.update import REGULAR
from ssfilters.particles.exact import methods
from ssfilters.robust.events import with_outliers
from ssfilters.robust.family import StudentT
from ssfilters.robust.figures import obs_noise, robust_figures
from ssfilters.robust.hindsight import Hindsight, Surprises, without_robust_stage
from ssfilters.robust.mixture import markov_chain


def _date(labels: Labels, first: int, t: int) -> str:
    return labels.date(first + t)


class RobustObservation(Observation, family=StudentT):
    """A signal plus heavy-tailed noise, whose variance moves."""

    advice: ClassVar[Mapping[str, str]] = {
        "cure": (
            "That remains although the filter is robust. Free any of its parameters that are held, give each "
            "sensor its own group, or treat wrong values as missing."
        )
    }
    _logs: list[Hindsight] | None = None

    def _hindsight(self, endog: Array, full: History) -> list[Hindsight]:
        """Return that of each log alone. There is none without a covariance, or with nothing in doubt."""
        fixed, figures = self.fixed, robust_figures(self.fixed, full)
        if not (fixed.keeps_cov and (figures.threshold.min() < np.inf or figures.volatility.any())):
            return []
        if self._logs is None:
            lengths = fixed.dynamics.steps[:-1, LENGTH] if fixed.dynamics else np.zeros(0)
            logs, start = [], fixed.start
            for first, stop in pairwise([0, *np.flatnonzero(lengths == np.inf) + 1, len(endog)]):
                labels = self.labels._replace(date=partial(_date, self.labels, first))
                passes = Passes(
                    fixed.window(first, stop, start), endog[first:stop], labels, DiffuseStart(start.flat)
                )
                logs.append(Hindsight(passes))
                start = passes.last_state
            self._logs = logs
        return self._logs

    def surprises(self, endog: Array, full: History) -> Surprises:
        """Return those of the run that this belongs to. Without hindsight, the weights alone judge them."""
        if logs := self._hindsight(endog, full):
            return Surprises(*np.concatenate([log.surprises for log in logs], axis=2))
        figures, errors = robust_figures(self.fixed, full), np.nan_to_num(full.errors)
        doubts = (1 - figures.weights @ figures.members) * (errors != 0)
        return Surprises(np.array([doubts, 0 * doubts]), np.array([errors, 0 * errors]))

    def noise(self, history: History) -> Array:
        """Return H at each date's volatility."""
        return obs_noise(self.fixed, robust_figures(self.fixed, history).noise_factors)

    def smoothed(
        self, history: History, means: Array, covs: Array, diffuse: bool, signal: bool
    ) -> Predictive:
        """Return it with the noise that hindsight shows, which leaves room for an outlier."""
        if signal or not self._logs:
            return super().smoothed(history, means, covs, diffuse, signal)
        noises, rates = map(np.concatenate, zip(*(log.noise() for log in self._logs), strict=True))
        usual = np.diagonal(history.error_covs, axis1=1, axis2=2)
        return Predictive(means, with_outliers(covs + noises, usual, rates))

    def judge(self, history: History) -> tuple[float, Array]:
        """Return one date's p-value, from each group's F statistic, and its values' normal scores in turn."""
        family = self._family
        if not family.tail:
            return super().judge(history)
        # Plain floats, as a tracker checks every reading against every track.
        freedom, scores = 1 / family.tail, np.full(len(family.groups), np.nan)
        groups: dict[int, tuple[int, float]] = {}
        for i, kind in enumerate(history.kinds[0].tolist()):
            if kind == REGULAR:
                z = history.innovations.item(i) / math.sqrt(history.variances.item(i))
                count, squares = groups.get(family.groups[i], (0, 0.0))
                alone = abs(z) * math.sqrt((freedom + count) / (freedom + squares))
                scores[i] = math.copysign(special.ndtri(special.stdtr(freedom + count, -alone)), z)
                groups[family.groups[i]] = count + 1, squares + z * z
        each = [(count, special.fdtrc(count, freedom, squares / count)) for count, squares in groups.values()]
        if len(each) < 2:
            return float(each[0][1]) if each else 1.0, scores
        counts, pvalues = np.transpose(each)
        return float(special.chdtrc(counts.sum(), special.chdtri(counts, pvalues).sum())), scores

    @cached_property
    def _family(self) -> StudentT:
        family = self.fixed.family
        assert isinstance(family, StudentT)
        return family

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
        """Return the average of the smoothers, over what each innovation may have been."""
        if not self.fixed.keeps_cov:
            return None
        if logs := self._hindsight(endog, full()):
            return markov_chain((log.mixture() for log in logs), self.fixed, full())
        return without_robust_stage(self.fixed), endog

    def shock_loadings(self) -> Array:
        """Refuse, unless the filter has no covariance and so no shifts."""
        if self.fixed.keeps_cov:
            raise NotImplementedError(
                "A robust filter's shifts are not among the model's shocks. Use outliers, or the changes of "
                "smoothed_state."
            )
        return super().shock_loadings()


@methods.register
def _(observation: RobustObservation) -> NoReturn:
    raise NotImplementedError(
        "Robust approximates no other model: its likelihood is that of its own predictions. For exact "
        "inference with heavy tails and changing variances, use StochasticVolatility."
    )
