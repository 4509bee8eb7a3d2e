"""The switching filter as an `Algorithm`: an outer pass that holds the mixture of the regimes' own."""

import zlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.algorithm import Algorithm, Detail
from ssfilters.core.distribution import Predictive
from ssfilters.core.filter_pass import FilterPass, general_loop
from ssfilters.core.stage import Rule, family_of
from ssfilters.core.state import FilterState
from ssfilters.kernels.workspace import UNRESOLVED
from ssfilters.switching.kernels.loop import Switch, begin_regimes, move_regimes, observe_regimes, run_regimes
from ssfilters.switching.smoothing import RegimeSmoothed, Trail
from ssfilters.switching.stage import ALGORITHM, VARIANCE, mixture_of


def regime_detail(detail: Detail) -> Detail:
    """Return what the regimes' passes keep. Below `MEANS`, they predict only the sensors that read."""
    return Detail.MEANS if detail >= Detail.MEANS else Detail.NOTHING


class Regimes(FilterPass, name=ALGORITHM):
    """Kim's filter, or the IMM. It is ready once it has adopted the regimes' passes."""

    runs_stages = False

    @classmethod
    def start(cls, rules: Sequence[Rule], first: FilterState) -> FilterState:
        """Return the state in which every regime has these moments."""
        state, m = first.copy(), len(first.transition)
        mix, moments = mixture_of(np.array(rules[0].settings), state.memory, m), first.moments
        mix.branches[:, : m + m * m] = np.r_[moments.mean, moments.cov.ravel()]
        mix.branches[:, mix.diffuse :] = np.r_[
            moments.counters[UNRESOLVED], moments.reach, moments.diffuse.ravel()
        ]
        return state

    def adopt(self, opened: Callable[[Detail, bool], Sequence[Algorithm]]) -> None:
        """Take the regimes' passes."""
        history, m, p = self.history, self.work.states, self.work.series
        detail = Detail.MEANS if len(history.forecasts) else Detail.NOTHING
        self._regimes = [general_loop(part) for part in opened(detail, False)]
        self._drawing = list(opened(Detail.NOTHING, True)) if len(self.shocks) else []
        self._anchors, k, dates = self.endog.copy(), len(self._regimes), len(history.predicted_covs)
        mix, own = mixture_of(self.step.settings, self.memory, m), sum(map(bool, self.rules[0].reports))
        size = 3 * p + p * p + 3 * m + 2 * m * m + 2 * m * p + own
        self.switch = Switch(
            outer=self.arguments,
            mix=mix,
            regimes=np.array([part.arguments.address for part in self._regimes], np.int64),
            drawing=np.array([general_loop(part).arguments.address for part in self._drawing], np.int64),
            commits=np.zeros(1, np.int64),
            choices=np.zeros(len(self.shocks)),
            observe=observe_regimes.callback.address,
            move=move_regimes.callback.address,
            # An online filter runs one date, and shows its figures.
            describes=np.array([len(history.kinds) == len(self.endog)], np.int64),
            reports=own,
            variance=self.step.settings[VARIANCE:][:1],
            priors=np.zeros(k * k),
            densities=np.zeros(k * k),
            figures=np.zeros((k * k + 1, size)),
            pooled=np.zeros(size),
            counts=np.zeros((k, p)),
            precisions=np.zeros((k, p)),
            updates=np.zeros((dates, k * k, 2 + size)),
            moves=np.zeros((dates, k * k, 2 * mix.merged.size + m * m + 1)),
        )

    @property
    def parts(self) -> list[FilterPass]:
        """The regimes' passes."""
        return self._regimes

    @property
    def calls(self) -> list[tuple[Any, ...]]:
        """The mixture's start and loop."""
        return [(begin_regimes, self.switch), (run_regimes, self.switch)]

    @property
    def replacements(self) -> tuple[int, int, int]:
        """The mixture's record, and its plug-ins."""
        return self.switch.address, self.switch.observe, self.switch.move

    def begin(self, values: Array, initial: Array) -> None:
        """Go to the first date, at which the regimes' passes stand, with these fields of the `Chain`."""
        chain = self.switch.mix.chain
        chain.values[:], chain.initial[:] = values, initial
        self.switch.variance[0] = family_of(self._regimes[0].rules).variance
        self.switch.counts[:], self.switch.precisions[:] = 0.0, 0.0
        begin_regimes(self.switch)

    def draw(self, shocks: Array, choices: Array) -> None:
        """Have the next run draw its values by these standardised innovations, and these uniform choices."""
        self.endog[:], self.switch.choices[:] = self._anchors, choices
        for part in self._drawing:
            part.shocks[:] = shocks

    def run(self, start: int = 0, stop: int | None = None) -> float:
        """Return the log density of these dates, or −∞ with the cause in `work.fault`."""
        if self.shocks.any():
            # A mixture needs more randomness than a normal draw for each value, so those seed it.
            rng = np.random.default_rng(zlib.crc32(self.shocks.tobytes()))
            shocks = family_of(self._regimes[0].rules).draw(rng, self.shocks.shape)
            self.draw(shocks + 0 * self.shocks, rng.random(len(shocks)))
        loglike = run_regimes(self.switch, start, len(self.endog) if stop is None else stop)
        self.errors[:] = [error for part in self._regimes for error in part.errors]
        if self.errors and not isinstance(self.errors[0], Exception):
            raise next(part.errors for part in self._regimes if part.errors).pop()
        return loglike

    def stepper(self) -> Callable[[], float]:
        """Return the quickest way to run the first date."""
        return partial(self.run, 0, 1)

    def restore(self, state: FilterState) -> None:
        """Go back to a copied state."""
        super().restore(state)
        for part in self._regimes:
            part.step.loop.failed[0] = 0

    def _trail(self) -> Trail:
        bounded = any(part.dynamics and part.dynamics.bounds is not None for part in self._regimes)
        plain = not bounded and all(rule.is_kalman for part in self._regimes for rule in part.rules)
        return Trail(self.switch, self.steps, plain)

    def smooth(self) -> RegimeSmoothed:
        """Return the moments and the probabilities given all the data."""
        return self._trail().smooth()

    def given(self, information_set: str, signal: bool) -> Predictive:
        """Return the series' distribution at each date, given the earlier data, those up to it, or all."""
        systems = [part.work.system for part in self._regimes]
        return self._trail().series(information_set, signal, systems)
