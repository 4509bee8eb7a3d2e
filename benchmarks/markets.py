"""Hourly electricity prices: 24 hours from each of the last 20 midnights, given six years, on one core.

The score is fev-bench's scaled quantile loss. References are its published scores of Chronos-2 and TiRex.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd

import ssfilters as ssf
from benchmarks.measure import Row, at_most, geometric_mean
from benchmarks.published import FEV_MASE, FEV_SQL

NEEDS_DATA = True
DAYS, STEPS = 20, 24
DECILES = np.arange(1, 10) / 10
METHODS = {
    "`auto`": lambda y, exog: ssf.auto(y, exog=exog, horizon=STEPS),
    "`FilterBank`": lambda y, exog: ssf.FilterBank(y, exog=exog).fit(),
}


def scores(method, table, end):
    """Return the score, seasonal naive's MASE, the coverage at 80% and 95%, and the processor time."""
    y, start = table["price"], time.process_time()
    forecast = method(y[:end], table.drop(columns="price")[: end + STEPS]).get_forecast(STEPS)
    quantiles = forecast.quantiles([0.025, *DECILES, 0.975]).to_numpy()
    seconds, y = time.process_time() - start, y.to_numpy()
    errors, changes = y[end : end + STEPS, None] - quantiles, np.abs(y[STEPS:] - y[:-STEPS])
    loss = 2 * np.maximum(DECILES * errors[:, 1:-1], (DECILES - 1) * errors[:, 1:-1]).mean()
    scale, held = (
        changes[: end - STEPS].mean(),
        [(errors[:, k] >= 0) & (errors[:, -1 - k] <= 0) for k in (1, 0)],
    )
    return loss / scale, changes[end - STEPS : end].mean() / scale, *np.mean(held, axis=1), seconds


def run(folder):
    tables = {
        m: pd.read_csv(Path(folder) / f"prices_{m}.csv", index_col=0, parse_dates=True) for m in FEV_SQL
    }
    for name, method in METHODS.items():
        scores(method, tables["NP"], 3000)
        found = {
            market: np.array([scores(method, table, len(table) - STEPS * day) for day in range(DAYS, 0, -1)])
            for market, table in tables.items()
        }
        ratios = []
        for market, (chronos, tirex, _) in FEV_SQL.items():
            loss, naive = found[market].mean(axis=0)[:2]
            if abs(naive - FEV_MASE[market].seasonal_naive) > 1e-3:
                raise ValueError(f"{market} is not fev-bench's task: seasonal naive's MASE is {naive:.3f}.")
            ratios.append(loss / chronos)
            yield Row(f"{name}: {market}", f"{loss:.3f}", reference=f"{chronos:.3f}, {tirex:.3f}")
        _, _, inner, outer, seconds = np.vstack([*found.values()]).T
        ratio = geometric_mean(ratios)
        yield Row(f"{name}: geometric mean over Chronos-2's", f"{ratio:.3f}", "≤ 1.03", ratio <= 1.03)
        yield Row(
            f"{name}: 80% and 95% intervals hold",
            f"{inner.mean():.0%}, {outer.mean():.0%} (worst day {inner.min():.0%}, {outer.min():.0%})",
        )
        yield at_most(f"{name}: time", seconds.mean(), 1, " s")
