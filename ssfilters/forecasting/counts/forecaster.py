"""What `auto` goes on with after the last date of a series of counts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special, stats

from ssfilters.arrays import Array
from ssfilters.core.distribution import Predictive
from ssfilters.core.fixed import Labels
from ssfilters.core.joint import PATHS, Joint, Simulated, chosen
from ssfilters.core.online import Packed
from ssfilters.counts.family import CountFamily
from ssfilters.forecasting.calendar import Steps
from ssfilters.forecasting.counts.bank import Bank
from ssfilters.forecasting.counts.effects import Effects
from ssfilters.forecasting.counts.predictive import CountMixture
from ssfilters.forecasting.forecaster import Coming, Forecaster
from ssfilters.forecasting.regressors import Regressors
from ssfilters.io.dates import date_text


def check_counts(values: Array, yes_or_no: bool, date: Callable[[int], str]) -> None:
    """Refuse values that are not counts, or for yes or no, not 0 or 1."""
    family, labels = CountFamily("binomial" if yes_or_no else "poisson"), Labels(date, ("y",))
    try:
        family.check(values[:, None], np.ones((values.size, 1)), labels)
    except ValueError as error:
        raise ValueError(f"{error} If the series has such values, call auto on it anew.") from None


@dataclass(frozen=True)
class CountForecaster(Forecaster, name="count regimes"):
    """Only the bank's `state` changes with the data. Its point forecasts are means."""

    bank: Bank
    effects: Effects

    def _predict(self, bank: Bank, coming: Coming, first: int = 0) -> tuple[CountMixture, Array]:
        """Return the distributions and the effects' doubts, by a bank that is `first` steps on."""
        columns, blank = (
            self.effects.columns(self.steps.taken + coming.steps, coming.x),
            coming.steps.max() - first,
        )
        states = bank.run(np.full(blank, np.nan), np.ones(blank))[0][coming.steps - first]
        doubts = columns**2 @ self.effects.variances
        return CountMixture.of(bank, states, self.effects.factors(columns) * coming.is_open, doubts), doubts

    def _given(self, coming: Coming, values: Array) -> Joint:
        """Return the paths that pass through the known values.

        Those that come before any unknown one are taken as updates. Later ones weigh the paths.
        """
        known, (x, steps, is_open) = np.isfinite(values), coming
        check_counts(values, self.bank.capped, lambda t: f"step {t + 1} of the scenario")
        lead = int(np.argmin(known)) if not known.all() else values.size - 1
        past, rows = np.full(steps[lead], np.nan), np.zeros((steps[lead], x.shape[1]))
        taken = np.flatnonzero(is_open & (steps < steps[lead]))
        past[steps[taken]], rows[steps[taken]] = values[taken], x[taken]
        bank, rest = self.after(past, rows).bank, Coming._make(part[lead:] for part in coming)
        (own, doubts), seen = self._predict(bank, rest, past.size), (known & is_open)[lead:]

        def sample(count: int, rng: np.random.Generator) -> Array:
            rates = own.draw_rates(
                bank, rest.steps - past.size, doubts, max(count, PATHS * int(seen.any())), rng
            )
            if seen.any():
                counts, there = values[lead:][seen], rates[:, seen] + 1e-300
                logs = stats.poisson.logpmf(counts, there)
                logs = np.where(bank.capped & (counts > 0), np.log(-np.expm1(-there)), logs)
                rates = rates[rng.permutation(chosen(special.softmax(logs.sum(axis=1)), count, rng))]
            paths = np.pad(rng.poisson(rates).clip(0, 1 if bank.capped else None), ((0, 0), (lead, 0)))
            return np.where(known, values, paths)[..., None]

        centre = np.where(known, values, np.pad(own.means[:, 0], (lead, 0)))[:, None]
        return Simulated(sample, None if seen.any() else centre, whole=True)

    def ahead(self, coming: Coming) -> tuple[Predictive, Callable[[Array], Joint]]:
        """Return each date's distribution, and their joint one given any known values."""
        return self._predict(self.bank, coming)[0], lambda values: self._given(coming, values[:, 0])

    def after(self, values: Array, x: Array) -> Self:
        """Return it after these steps' counts."""
        check_counts(values, self.bank.capped, lambda t: date_text(self.steps.ahead(1)[0][0]))
        factors = self.effects.factors(self.effects.columns(self.steps.taken + np.arange(values.size), x))
        return replace(self, bank=self.bank.after(values, factors))

    def pack(self) -> Packed:
        """Return the bank and the effects as plain data."""
        bank = self.bank
        facts = {"dispersion": bank.dispersion, "pausing": bank.pausing, "capped": bank.capped}
        return Packed(
            {"bank": facts}, {"regimes": bank.regimes, "state": bank.state, **self.effects._asdict()}
        )

    @classmethod
    def unpack(cls, steps: Steps, regressors: Regressors, packed: Packed) -> Self:
        """Invert `pack`."""
        arrays = packed.arrays
        bank = Bank(arrays["regimes"], arrays["state"], **packed.facts["bank"])
        return cls(steps, regressors, bank, Effects._make(arrays[name] for name in Effects._fields))
