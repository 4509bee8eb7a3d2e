"""What was found in a sample, and the watch that goes on after it."""

import math
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from ssfilters.arrays import Array, Mask, Positions
from ssfilters.forecasting.member import Member, Transform
from ssfilters.forecasting.watch import judge
from ssfilters.io.dates import date_text
from ssfilters.kernels.mean_loop import split_transition

# The log of the errors' size keeps this share of its distance from its mean at each step ahead.
_PERSISTENCE = 0.99
# The share of an error that lasts is its least in so many steps.
_LASTING = 7
# A calm or a stormy spell counts half when the log of its size is so far from that.
_CALM, STORM = 2.0, 0.25


def _prior(last: Member) -> Array:
    return judge.prior(last.variances(_LASTING), min(last.periods, default=1))


class Watch(NamedTuple):
    """`judge`'s `state` and its seasons. `overall` is the log of the errors' root mean square size."""

    state: Array
    periods: Array
    overall: float = 0.0

    def sizes(self, steps: Positions, logs: Array | None = None, calm: float = _CALM) -> Array:
        """Return the errors' size at these steps ahead over their overall one, from its present `logs`."""
        gaps = (self.state[..., judge.LOG_SIZE, None] if logs is None else logs) - self.overall
        gaps = gaps**3 / (gaps**2 + np.where(gaps < 0, calm, STORM) ** 2)
        return np.asarray(np.exp(gaps * _PERSISTENCE**steps))

    def refitted(self, old: Member, new: Member) -> Self:
        """Return it with the prior of a new member in place of the pilot's, both after the last step."""
        return self._replace(state=self.state + _prior(new) - _prior(old))

    def resized(self, data: Array, power: float, floor: float) -> tuple[Self, Array]:
        """Return it with the sizes that the errors of the last steps show, and the log of each step's.

        `data` is as for `judge.follow`, with the predicted values for the regressors' effect.
        """
        fresh, found = judge.first_state(self.state[judge.UNIT]), np.zeros((5, data.shape[1]))
        fresh[judge.ENDED], scales = 1.0, np.array([0.0, 0.0, 1.0, power, floor])
        judge.follow(fresh, self.periods, np.zeros((5, 1)), np.zeros((1, 1)), scales, data, found)
        (state := self.state.copy())[judge.SIZES] = fresh[judge.SIZES]
        logs = np.append(found[2], fresh[judge.LOG_SIZE])
        return self._replace(state=state, overall=math.log(np.exp(2 * logs).mean()) / 2), logs[:-1]

    def run(self, steps: Positions) -> tuple[float, Array]:
        """Return the open run's gap, and the chance that it holds at each of these steps ahead."""
        if not self.state[judge.LENGTH]:
            return 0.0, np.zeros(steps.size)
        return self.state[judge.GAP], np.array([judge.lasting(self.state, step + 1.0) for step in steps])

    def after(self, value: float, error: float, doubt: float, factor: float) -> tuple[Self, bool, float]:
        """Return it after a value, whether the filters are to take that, and the gap of any shift."""
        verdict = judge.judge(state := self.state.copy(), self.periods, value, error, doubt, factor)
        gap = state[judge.GAP] * (verdict == judge.SHIFT)
        return self._replace(state=state), verdict in (judge.USUAL, judge.RECURRING), gap


class Events(NamedTuple):
    """The values that are set `aside`, and the shifts: a row of the step, the value expected and that found.

    `logs` has by step the log of the errors' size, as it was known before.
    """

    aside: Mask
    shifts: Array = np.zeros((0, 3))
    logs: Array | None = None

    def offsets(self, transform: Transform) -> Array:
        """Return by step the sum of the later shifts of z."""
        steps, *values = self.shifts.T
        before, after = transform.forward(np.array(values), np.zeros(1))
        jumps = np.bincount(steps.astype(int), np.nan_to_num(after - before), self.aside.size + 1)
        return np.asarray(np.cumsum(jumps[::-1])[-2::-1])

    def describe(self, dates: pd.Index, steps: Positions, watch: Watch | None) -> list[str]:
        """Name the last few of each kind. `steps` are those of the dates."""
        found = {
            "Outliers are left out": self.aside[steps],
            "The level shifts": np.isin(steps, self.shifts[:, 0]),
        }
        texts = [
            f"{kind}: {', '.join(map(date_text, dates[at][-3:]))}"
            + f", and {at.sum() - 3} earlier" * bool(at.sum() > 3)
            + "."
            for kind, at in found.items()
            if at.any()
        ]
        if watch and watch.state[judge.LENGTH]:
            chance = judge.lasting(watch.state, math.inf)
            texts.append(f"The last may be a shift, with a chance of {chance:.0%}, so the forecast has both.")
        return texts


def find_events(
    pilot: Member, last: Member, first: int, data: Array, gross: Mask, power: float, floor: float
) -> tuple[Events, Watch]:
    """Judge a sample from its `first` step on, by a member that was fitted without the `gross` errors.

    It is `last` after the sample. `data` is as for `judge.follow`, and
    the errors are those of a `power` of the values.
    """
    transform, matrices, y = pilot.transform, pilot.fixed.matrices, data[0]
    design, gains, data = (
        matrices["design"][0, 0],
        pilot.fixed.rules[0].settings[None],
        data.copy(),
    )
    data[0, :first] = np.where(gross, np.nan, y)[:first]
    if pilot.fixed.keeps_cov:
        history = pilot.run(z := transform.forward(np.where(gross, np.nan, y), data[1])).history
        # A gross error gets the gain of the value before it.
        taken = np.maximum.accumulate(np.where(np.isfinite(z), np.arange(z.size), 0))
        gains, variances = history.gains[taken, :, 0], history.error_covs[first:, 0, 0]
        data[3, first:] *= np.sqrt(np.fmax(variances / variances.min(initial=np.inf), 1.0))
    filters = np.vstack(
        [split_transition(matrices["transition"][0])[0], design, pilot.fixed.start.moments.mean]
    )
    periods, found = np.array(pilot.periods, float), np.zeros((5, y.size))

    def follow(state: Array, values: Array, start: int) -> None:
        scales = np.array([start, transform.log, transform.unit, power, floor])
        judge.follow(state, periods, filters.copy(), gains, scales, np.vstack([values, data[1:]]), found)

    follow(np.zeros(judge.SIZE), np.where(gross, np.nan, y), y.size)
    errors = np.abs((found[4] / data[3])[first:][(np.diff(y, prepend=np.nan) != 0)[first:]])
    # An exact fit has errors of rounding alone.
    rounding = 1e-7 * np.nanmax(np.abs(y)) ** power
    errors = np.sort(errors[np.isfinite(errors)])
    unit = max(errors[errors.size // 2] / 0.675 if errors.size else 0.0, rounding)
    follow(state := judge.first_state(unit) + _prior(last), data[0], first)

    verdicts, lengths, _, expected, arrived = found
    aside, shifts = (verdicts == judge.ODD) | (gross & (np.arange(y.size) < first)), []
    for t in np.flatnonzero(verdicts == judge.SHIFT):
        run = [*np.flatnonzero(verdicts[:t] == judge.ODD)[::-1][: int(lengths[t])], t]
        aside[run] = False
        shifts.append([min(run), expected[t], arrived[t]])
    for t in np.flatnonzero(verdicts == judge.RECURRING):
        for period in periods:
            aside[np.abs(t - np.arange(y.size)[:, None] - period * np.arange(1, 3)).min(axis=1) < 1] = False
    return Events(aside, np.reshape(shifts, (-1, 3))), Watch(state, periods)
