"""The distribution of counts under a bank: at each date, and along paths."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy import special

from ssfilters.arrays import Array, Positions
from ssfilters.core.distribution import Predictive
from ssfilters.counts.family import CountFamily
from ssfilters.counts.kernels.quadrature import LARGEST_COUNT
from ssfilters.forecasting.counts.bank import Bank
from ssfilters.forecasting.counts.loop import (
    ACTIVE,
    CHANCE,
    CROSS,
    FADE,
    JOLT,
    LEVEL_VAR,
    LIFT_VAR,
    RATE,
    WANDER,
)


@dataclass(frozen=True, kw_only=True)
class CountMixture(Predictive):
    """Negative binomials, whose `chances`, `rates` and `shapes` are by date and regime.

    If it is `capped`, a 1 stands for any count above zero.
    """

    _dated: ClassVar[tuple[str, ...]] = ("means", "covs", "chances", "rates", "shapes")

    chances: Array
    rates: Array
    shapes: Array
    capped: bool

    @classmethod
    def of(cls, bank: Bank, states: Array, factors: Array, doubts: Array) -> Self:
        """Return it from each date's state, its factor, and the variance of that factor's log."""
        chances, rates = states[..., CHANCE], states[..., RATE] * bank.regimes[:, ACTIVE] * factors[:, None]
        spreads = states[..., LEVEL_VAR] + 2 * states[..., CROSS] + states[..., LIFT_VAR] + doubts[:, None]
        shapes = 1 / (spreads + bank.dispersion * (1 + spreads) + 1e-8)
        if bank.capped:
            means = squares = np.sum(chances * -np.expm1(-shapes * np.log1p(rates / shapes)), axis=1)
        else:
            means, squares = np.sum(chances * [rates, rates + rates**2 * (1 + 1 / shapes)], axis=2)
        moments = means[:, None], (squares - means**2)[:, None, None], CountFamily("negative_binomial")
        return cls(*moments, chances=chances, rates=rates, shapes=shapes, capped=bank.capped)

    def cdf(self, values: Array) -> Array:
        """Return the probability of at most each value."""
        counts = np.floor(values)
        each = special.betainc(self.shapes, counts.clip(0) + 1, self.shapes / (self.shapes + self.rates))
        found = np.where(self.capped & (counts >= 1), 1.0, np.sum(self.chances * each, -1, keepdims=True))
        return np.asarray(found.clip(0, 1) * (counts >= 0))

    def _find_quantiles(self, probabilities: Sequence[float]) -> Array:
        """Return the least counts that have each probability at or below them."""
        levels = np.reshape(probabilities, (-1, 1, 1))
        # Cantelli's inequality bounds the search.
        high = np.ceil(self.means + self.errors * np.sqrt(levels / (1 - levels)))
        low = np.floor(self.means - self.errors * np.sqrt((1 - levels) / levels)).clip(0) - 1
        while (searching := np.nonzero(high - low > 1))[0].size:
            middle = np.floor((low + high)[searching] / 2)
            enough = self.at(searching[1]).cdf(middle[:, None])[:, 0] >= levels[searching[0], 0, 0]
            low[searching] = np.where(enough, low[searching], middle)
            high[searching] = np.where(enough, middle, high[searching])
        return np.asarray(high)

    def log_density(self, values: Array) -> Array:
        """Return each value's log probability."""
        counts, shapes = values.clip(0), self.shapes
        with np.errstate(divide="ignore"):
            each = special.xlogy(counts, self.rates / (shapes + self.rates)) - shapes * np.log1p(
                self.rates / shapes
            )
            each -= special.betaln(shapes, counts + 1) + np.log(shapes + counts)
            found = special.logsumexp(each + np.log(self.chances), -1, keepdims=True)
            found = np.where(self.capped & (counts > 0), np.log(self.means * (counts == 1)), found)
        return np.where((values < 0) | (values % 1 > 0), -np.inf, found)

    def draw_rates(
        self, bank: Bank, steps: Positions, doubts: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Draw the Poisson rates of the dates at these steps after the bank's, by path and date.

        The regimes follow their chain. The level and the lift tie the dates' gammas together by their ranks.
        """
        regimes, rates = (
            rng.choice(len(bank.state), count, p=bank.state[:, CHANCE]),
            np.empty((steps.size, count)),
        )
        first, moves = (
            bank.state[regimes][:, [[LEVEL_VAR, CROSS], [CROSS, LIFT_VAR]]].T,
            bank.moves.cumsum(axis=1),
        )
        level_var, cross, lift_var = first[0, 0], first[0, 1], first[1, 1]
        level = np.sqrt(level_var) * rng.standard_normal(count)
        lift = cross / level_var * level + np.sqrt(
            (lift_var - cross**2 / level_var).clip(0)
        ) * rng.standard_normal(count)
        for t, passed in enumerate(np.diff(steps, prepend=0)):
            for _ in range(passed):
                regimes = np.sum(rng.random((count, 1)) > moves[regimes, :-1], axis=1)
                wander, jolt = bank.regimes[regimes, WANDER], bank.regimes[regimes, JOLT]
                level, lift = rng.normal([level, FADE * lift], np.sqrt([wander, jolt]))
                level_var, cross, lift_var = level_var + wander, FADE * cross, FADE**2 * lift_var + jolt
            spread, shapes = level_var + 2 * cross + lift_var, self.shapes[t, regimes]
            noise = bank.dispersion * (1 + spread) + doubts[t]
            ranks = special.ndtr(rng.normal(level + lift, np.sqrt(noise)) / np.sqrt(spread + noise))
            rates[t] = special.gammaincinv(shapes, ranks) / shapes * self.rates[t, regimes]
        return np.asarray(rates.T.clip(0, LARGEST_COUNT))
