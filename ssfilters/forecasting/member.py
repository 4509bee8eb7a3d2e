"""One filter of `auto`'s combination, and the scale that it works on."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ssfilters.arrays import Array, Mask, Positions
from ssfilters.core.algorithm import Detail
from ssfilters.core.fixed import FixedFilter, Labels, Run
from ssfilters.core.stage import KALMAN
from ssfilters.estimation.criteria import mean_squared_changes
from ssfilters.forecasting.coefficients import CoefficientErrors
from ssfilters.forecasting.reuse import borrowed_run
from ssfilters.gaussian.horizon import reach
from ssfilters.gaussian.observation import look_ahead

# The logarithm of a forecast is cut off here, in place of an overflow.
LARGEST_LOG = 680.0
# A logarithm follows a fall to zero as far as this share. A shift's size is known to within the second.
LEAST_SHARE, ROUGH = 1e-3, 0.1
# Online, a logarithm takes a value as at most so many times, or as at least such a part of, its prediction.
_FARTHEST = 3.0


def within_reach(values: Array, predicted: Array, log: Mask) -> Array:
    """Return the values that members take online. One near zero would wreck a logarithm's state."""
    return np.where(log, np.clip(values, predicted / _FARTHEST, predicted * _FARTHEST), values)


class Transform(NamedTuple):
    """z = (log y or y) / unit − β·x, where the unit is the typical change and x holds the regressors.

    A growth rate seldom lasts, so unless it `compounds`, a logarithm's slope is forecast as a straight line.
    """

    log: bool
    unit: float
    coefficients: Array
    compounds: bool = False
    errors: CoefficientErrors | None = None
    # The column of x that has the almanac's doubt, if there is one.
    doubt: int = 0

    @classmethod
    def of(cls, y: Array, log: bool, regressors: int) -> Self:
        """Return it with β at zero."""
        values = np.log(y) if log else y
        # A power of two divides exactly, and keeps the squares in range.
        size = 2.0 ** math.frexp(np.nanmax(values) - np.nanmin(values))[1]
        return cls(
            log, size * math.sqrt(mean_squared_changes(values[:, None] / size)[0]), np.zeros(regressors)
        )

    def effect(self, x: Array) -> tuple[Array, Array]:
        """Return the regressors' effect on z in the sample, and the deviation of the almanac's part."""
        return x @ self.coefficients, x[:, self.doubt] / self.unit if self.doubt else np.zeros(len(x))

    def later(self, x: Array) -> tuple[Array, Array]:
        """Return the effect of later regressors as far as β bears them out, and its deviation."""
        if self.errors is None:
            return self.effect(x)
        fitted, x = slice(self.errors.recent.size), x.copy()
        x[:, fitted], deviations = self.errors.posterior(x[:, fitted], self.coefficients[fitted])
        effect, others = self.effect(x)
        return effect, np.hypot(deviations, others)

    def in_units(self, deviations: Array, values: Array) -> Array:
        """Return small deviations of z as those of the series, near these values."""
        return deviations * self.unit * (values if self.log else 1.0)

    def forward(self, y: Array, effect: Array) -> Array:
        """Return z. A value that has no logarithm is missing."""
        values = np.log(np.where(y > 0, y, np.nan)) if self.log else y
        return np.asarray(values / self.unit - effect)

    def back(self, z: Array, effect: Array | float) -> Array:
        """Return y."""
        values = (z + effect) * self.unit
        return np.asarray(np.exp(np.minimum(values, LARGEST_LOG)) if self.log else values)


@dataclass(frozen=True)
class Member:
    """A filter of z. `parts` names the part of each state, and `figures` are its estimates."""

    kind: str
    periods: tuple[float, ...]
    parts: list[str]
    transform: Transform
    fixed: FixedFilter
    figures: dict[str, float]
    # In place of the `kind`, in a table.
    name: str = ""

    def label(self, periods: Mapping[float, float]) -> str:
        """Return its name in a table. `periods` has each season's dates, by its steps."""
        seasons = f" ({', '.join(f'{periods[steps]:g}' for steps in self.periods)})" * bool(self.periods)
        return "log " * self.transform.log + (self.name or self.kind) + seasons

    def run(self, z: Array, detail: Detail = Detail.MEANS) -> Run:
        """Filter from the member's state."""
        return self.fixed.run(z[:, None], detail, Labels())

    def after(self, run: Run) -> Self:
        """Return the member at the end of a run."""
        return replace(self, fixed=replace(self.fixed, start=run.state, burn=0))

    def states(self, shares: Array) -> Array:
        """Return the predicted state with each of these shares of its slope."""
        return self.fixed.start.moments.mean * np.where(
            [part == "trend" for part in self.parts], shares[:, None], 1.0
        )

    def at(self, mean: Array) -> Self:
        """Return the member with another predicted state."""
        (start := self.fixed.start.copy()).moments.mean[:] = mean
        return replace(self, fixed=replace(self.fixed, start=start))

    def shifted(self, expected: float, arrived: float) -> Self:
        """Return the member with its level moved from the value that it expected to another."""
        arrived = max(arrived, LEAST_SHARE * expected) if self.transform.log else arrived
        before, after = self.transform.forward(np.array([expected, arrived]), np.zeros(1))
        (mean := self.fixed.start.moments.mean.copy())[0] += (jump := np.nan_to_num(after - before))
        (moved := self.at(mean)).fixed.start.moments.cov[0, 0] += (ROUGH * jump) ** 2
        return moved

    def forecasts(self, states: Array, effect: Array, steps: Positions | None = None) -> Array:
        """Return y by predicted state and step, given the regressors' effect. `steps` count from 0."""
        count = effect.shape[-1] if steps is None else int(steps.max()) + 1
        matrices, transform = self.fixed.matrices, self.transform
        rows = reach(matrices["design"][0], matrices["transition"][0], count)[:, 0]
        rows = rows if steps is None else rows[steps]
        z = states @ rows.T
        if transform.log and not transform.compounds and "trend" in self.parts:
            rise = np.maximum(states[:, 1:2] * rows[:, 1], 0.0)
            z += np.log1p(rise * transform.unit) / transform.unit - rise
        return transform.back(z, effect)

    def variances(self, steps: int) -> Array:
        """Return those of the forecasts of z. A gain that follows the data goes on as Kalman's."""
        fixed = self.fixed
        if fixed.feeds_back:
            factor = fixed.start.noise_factors[0] or 1.0
            noises = {name: factor * fixed.matrices[name] for name in ("obs_cov", "state_cov")}
            start = fixed.start._replace(memory=np.zeros(0), noise_factors=0 * fixed.start.noise_factors)
            fixed = replace(fixed, matrices=fixed.matrices | noises, rules=(KALMAN,), start=start)
        if not fixed.keeps_cov:
            rows = reach(fixed.matrices["design"][0], fixed.matrices["transition"][0], steps)[:, 0]
            response = np.append(1.0, rows[1:] @ fixed.rules[0].settings)
            return np.asarray(fixed.matrices["obs_cov"].item() * np.cumsum(response**2))
        if fixed.is_kalman and not fixed.start.moments.unresolved:
            blank = borrowed_run(fixed, np.full(steps, np.nan)).history
            return blank.error_covs[:steps, 0, 0] * self.fixed.family.variance
        return np.asarray(look_ahead(fixed, steps, Labels()).covs[:, 0, 0] * self.fixed.family.variance)
