"""The regimes of a count's rate, and their filter at given settings."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ssfilters.arrays import Array, Positions
from ssfilters.forecasting.counts.loop import ACTIVE, CHANCE, DENSITY, LEVEL_VAR, RATE, run_bank

# Each has the columns `WANDER`, `JOLT` and `ACTIVE`, its chance at the start, and that of its end at a step.
REGIMES = pd.DataFrame(
    {
        "steady": [1e-5, 0.0, 1, 0.05, 0.001],
        "slow": [1e-3, 0.0, 1, 0.05, 0.001],
        "moving": [0.02, 0.0, 1, 0.2, 0.001],
        "fast": [0.2, 0.0, 1, 0.2, 0.005],
        "waves": [2e-4, 0.015, 1, 0.03, 0.001],
        "bursts": [2e-4, 0.1, 1, 0.03, 0.001],
        "short pause": [2e-4, 0.0, 0, 0.1, 0.06],
        "long pause": [2e-4, 0.0, 0, 0.1, 0.01],
    },
    ["level", "lift", "active", "start", "end"],
).T
_START, _END = 3, 4
# The relative variance of the rate at the start.
_DOUBT = 0.3
# The chances at the start weigh as much as so many steps of the series.
_PRIOR_STEPS = 100


@dataclass(frozen=True)
class Bank:
    """`regimes` and `state` have a row for each of the `REGIMES`. `pausing` is a step's chance of a pause."""

    regimes: Array
    state: Array
    dispersion: float
    pausing: float
    capped: bool

    @classmethod
    def starting(cls, rate: float, capped: bool) -> Self:
        """Return it before the first date, at a rough rate."""
        regimes, state = np.array(REGIMES, order="C"), np.zeros((len(REGIMES), 6))
        state[:, CHANCE], state[:, RATE], state[:, LEVEL_VAR] = (
            regimes[:, _START] / regimes[:, _START].sum(),
            rate,
            _DOUBT,
        )
        return cls(regimes, state, 0.0 if capped else 0.5, 0.002, capped)

    @cached_property
    def moves(self) -> Array:
        """The chances of the next step's regime, with a row for each regime."""
        active, starts, ends = self.regimes[:, [ACTIVE, _START, _END]].T
        selling, idle = starts * active, ends * (1 - active)
        moves = np.outer(ends, selling / selling.sum()) + self.pausing * np.outer(active, idle / idle.sum())
        return np.asarray(moves + np.diag(1 - moves.sum(axis=1)))

    def used_to(self, stays: Array) -> Self:
        """Return it with moves that favour the regimes, in which the series has stayed so many steps."""
        regimes = self.regimes.copy()
        regimes[:, _START] = _PRIOR_STEPS * REGIMES["start"] + stays
        return replace(self, regimes=regimes)

    def only(self, regimes: Positions) -> Self:
        """Return the bank of some regimes."""
        return replace(self, regimes=self.regimes[regimes], state=self.state[regimes])

    def run(self, counts: Array, factors: Array) -> tuple[Array, Array]:
        """Return the state before each date and after the last, and each date's figures."""
        states, figures = np.empty((counts.size + 1, *self.state.shape)), np.zeros((counts.size, 5))
        states[0], settings = self.state, (self.regimes, self.moves, float(self.dispersion), self.capped)
        run_bank(states, *settings, np.array(counts, float), factors, figures, self.state.copy())
        return states, figures

    def loglike(self, counts: Array, factors: Array) -> float:
        """Return the log probability of the counts."""
        return float(self.run(counts, factors)[1][:, DENSITY].sum())

    def after(self, counts: Array, factors: Array) -> Self:
        """Return it after these dates."""
        return replace(self, state=self.run(counts, factors)[0][-1].copy())
