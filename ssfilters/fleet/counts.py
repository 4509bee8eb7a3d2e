"""`auto`'s forecasters of counts, stacked."""

import json
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ssfilters.arrays import Array, Positions
from ssfilters.fleet.squad import Faults, Inputs
from ssfilters.fleet.stack import Stack
from ssfilters.forecasting.counts.bank import Bank
from ssfilters.forecasting.counts.effects import Effects
from ssfilters.forecasting.counts.forecaster import CountForecaster, check_counts
from ssfilters.forecasting.counts.predictive import CountMixture
from ssfilters.forecasting.holidays import Holidays
from ssfilters.io.dates import date_text, following


@dataclass(frozen=True)
class CountStack(Stack, kind="counts"):
    """Each series' bank runs by itself, and their distributions are worked out together."""

    @classmethod
    def of(cls, name: Hashable, own: CountForecaster) -> Self:
        """Return that of one series."""
        bank, regressors = vars(own.bank), own.regressors
        shared = {
            "capped": bool(bank["capped"]),
            "holidays": regressors.holidays,
            "used": regressors.used.tolist(),
        }
        arrays = {key: bank[key] for key in ("regimes", "state", "dispersion", "pausing")}
        return cls.one(name, own, shared, arrays | own.effects._asdict() | {"taken": own.steps.taken})

    def _each(self, steps: Positions) -> Iterator[tuple[Bank, Array, Array]]:
        """Yield each series' bank, and the next dates' factors with the variances of their logs."""
        shared, a, x = json.loads(self.shared), self.arrays, np.zeros((steps.size, 0))
        if shared["holidays"]:
            x = (
                Holidays(*shared["holidays"])
                .columns(following(self.last, steps.size))
                .to_numpy()[:, shared["used"]]
            )
        for k, taken in enumerate(a["taken"]):
            effects = Effects._make(a[key][k] for key in Effects._fields)
            columns = effects.columns(taken + steps, x)
            bank = Bank(a["regimes"][k], a["state"][k], a["dispersion"][k], a["pausing"][k], shared["capped"])
            yield bank, effects.factors(columns), columns**2 @ effects.variances

    def forecast(self, steps: int, inputs: Inputs, alpha: float | None) -> tuple[Array, Faults]:
        """Return by series and step the mean, its error and, for an `alpha`, the limits."""
        (ahead, is_open), parts = self.coming(steps), []
        blank, ones = np.full(ahead.max(), np.nan), np.ones(ahead.max())
        for bank, factors, doubts in self._each(ahead):
            states = bank.run(blank, ones)[0][ahead] if blank.size else bank.state[None].repeat(steps, axis=0)
            parts.append((states, factors * is_open, doubts))
        every = replace(bank, dispersion=self.arrays["dispersion"].repeat(steps)[:, None])
        own = CountMixture.of(every, *map(np.concatenate, zip(*parts, strict=True)))
        limits = own.limits(alpha) if alpha else [own.means] * 2
        return np.hstack([own.means, own.errors, *limits]).reshape(-1, steps, 4), {}

    def step(self, values: Array, inputs: Inputs) -> tuple[Self, Faults]:
        """Return the stack after the next date."""
        if self.closed[0]:
            return self.moved(), {}
        capped, date, faults = json.loads(self.shared)["capped"], following(self.last, 1)[0], {}
        for k in np.flatnonzero((values < 0) | (values % 1 > 0) | (values > (1 if capped else 1e6))):
            try:
                check_counts(values[k : k + 1], capped, lambda t: date_text(date))
            except ValueError as error:
                faults[int(k)] = str(error)
        counts = np.where(np.isin(np.arange(values.size), list(faults)), np.nan, values)[:, None]
        pairs = zip(self._each(np.zeros(1, np.intp)), counts, strict=True)
        states = np.array([bank.run(count, factors)[0][-1] for (bank, factors, _), count in pairs])
        return self.moved(state=states, taken=self.arrays["taken"] + 1), faults
