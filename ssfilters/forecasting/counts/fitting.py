"""The fit of a bank and its effects to a series of counts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from ssfilters.arrays import Array
from ssfilters.forecasting.counts.bank import REGIMES, Bank
from ssfilters.forecasting.counts.effects import Effects
from ssfilters.forecasting.counts.loop import ACTIVE, CHANCE

# A few events cannot estimate these, so each is its posterior mean over a grid, in logarithms.
_GRIDS = {"dispersion": 8 / 2.5 ** np.arange(8), "pausing": 0.02 / 3.0 ** np.arange(5)}
# The effects are fitted until no factor's log moves by so much, in at most so many steps.
_SETTLED, _STEPS = 0.03, 12
# The bank is tuned anew once those logs have moved by so much on the whole.
_STALE = 0.1


class Fitted(NamedTuple):
    """The last bank and the effects. By step, their columns and factors, and the bank's run."""

    bank: Bank
    effects: Effects
    columns: Array
    factors: Array
    states: Array
    figures: Array


def _tuned(bank: Bank, y: Array, factors: Array) -> Bank:
    """Return the bank at new settings. For speed, its likeliest regime and its pauses judge them."""
    active = bank.regimes[:, ACTIVE]
    chances = bank.run(y, factors)[0][:, :, CHANCE].sum(axis=0)
    bank, few = bank.used_to(chances), np.r_[np.argmax(chances * active), np.flatnonzero(active == 0)]
    for name in [*_GRIDS][bank.capped :]:
        grid, small = _GRIDS[name], bank.only(few)
        weights = special.softmax([replace(small, **{name: value}).loglike(y, factors) for value in grid])
        bank = replace(bank, **{name: np.exp(weights @ np.log(grid))})
    return bank


def fit_counts(y: Array, x: Array, periods: tuple[float, ...], capped: bool) -> Fitted:
    """Fit counts on even steps, with NaN for a gap. If they are `capped`, a 1 stands for any above zero."""
    seen, effects = y[np.isfinite(y)], Effects.none(periods, x[np.isfinite(y)])
    columns, factors = effects.columns(np.arange(y.size), x), np.ones(y.size)
    # The more sales there are, the less the zeros before the first say of their rate.
    sold, idle = seen[seen > 0], np.argmax(seen > 0)
    usual = np.minimum(sold, 4 * np.median(sold)).sum() / (seen.size - idle + idle / sold.size)
    bank, tuned_at = _tuned(Bank.starting(usual, capped), y, factors), factors
    # A level that moves would take a long season for its own, so the first step has a slow one.
    slow = bank.only(np.flatnonzero((REGIMES.index == "slow") | (REGIMES["active"] == 0)))
    for step in range(_STEPS * bool(columns.size)):
        effects = effects.improved(columns, (bank if step else slow).run(y, factors)[1])
        before, factors = factors, effects.factors(columns)
        if np.abs(np.log(factors / before)).max() < _SETTLED:
            break
        if np.log(factors / tuned_at).std() > _STALE:
            bank, tuned_at = _tuned(bank, y, factors), factors
    states, figures = bank.run(y, factors)
    return Fitted(replace(bank, state=states[-1].copy()), effects, columns, factors, states, figures)
