"""`auto` on M4's hourly and weekly series and on car parts, beside statsforecast, on one core.

The figures cover every second series of each set, and some of `auto`'s constants were chosen on them.
"Kalman only" is `gain_rules=False`. With a long season it is so slow that it gets every fifteenth series, as
does `auto` beside it. References are GIFT-Eval's published scores of Chronos-2 and TiRex, on the same dates
of all the series.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special
from statsforecast.models import MSTL, Naive, SeasonalNaive

import ssfilters as ssf
from benchmarks.carparts import car_parts, rmsse
from benchmarks.competition import below, kalman_only, ours, peer, scores
from benchmarks.measure import Row, at_most, versus
from benchmarks.published import GIFT_MASE, GIFT_QUANTILE_LOSS

NEEDS_DATA = True


def m4(folder, group):
    """Return each series' past and future."""
    past, future = (
        pd.read_csv(Path(folder) / f"{group}-{part}.csv", index_col=0) for part in ("train", "test")
    )
    return [(row.dropna().to_numpy(), future.loc[name].dropna().to_numpy()) for name, row in past.iterrows()]


def _ablation(name, cases):
    mase, msis, _, _ = scores([kalman_only, ours], cases[::15])
    return Row(
        f"{name}: Kalman only",
        f"MASE {mase[0]:.3f} against {mase[1]:.3f}, MSIS {msis[0]:.2f} against {msis[1]:.2f}",
    )


def _published(name, key, cases, horizon):
    """Yield GIFT-Eval's two scores over seasonal naive's, beside those of Chronos-2 and TiRex."""
    deciles, rows = np.arange(1, 10) / 10, []
    for past, future, period, lag in cases:
        past = past[np.isfinite(past)]
        scale, naive = np.abs(past[lag:] - past[:-lag]), np.resize(past[-lag:], horizon)
        spread = np.sqrt(np.mean(scale**2) * (np.arange(horizon) // lag + 1))
        own = ssf.auto(past, period, horizon=horizon).get_forecast(horizon).quantiles(deciles).to_numpy()
        errors = future[:, None] - np.array([own, naive[:, None] + np.outer(spread, special.ndtri(deciles))])
        losses = np.maximum(deciles * errors, (deciles - 1) * errors).sum(axis=(1, 2))
        rows.append([np.abs(errors[..., 4]).mean(axis=1) / (scale.mean() or np.nan), losses])
    for what, (own, naive), table in zip(
        ("the median's MASE", "quantile loss"),
        np.nanmean(rows, axis=0),
        (GIFT_MASE, GIFT_QUANTILE_LOSS),
        strict=True,
    ):
        chronos, tirex, theirs = table[key]
        yield Row(
            f"{name}: {what} over seasonal naive's",
            f"{own / naive:.3f}",
            reference=f"{chronos / theirs:.3f}, {tirex / theirs:.3f}",
        )


def _hourly(folder):
    cases = [(*pair, [24, 168], 24) for pair in m4(folder, "Hourly")]
    naive = peer(lambda season_length: SeasonalNaive(24))
    mase, msis, coverage, seconds = scores([ours, naive, peer(MSTL)], cases)
    yield at_most(f"hourly ({len(cases)}): MASE over seasonal naive's", mase[0] / mase[1], 0.61)
    yield below("hourly: MASE against MSTL", mase[0], mase[2])
    yield at_most("hourly: MSIS", msis[0], 7.5, detail=f"(MSTL {msis[2]:.1f}), covering {coverage[0]:.1%}")
    yield at_most("hourly: time over MSTL's", seconds[0] / seconds[2], 1, detail=versus(*seconds[::2]))
    yield _ablation("hourly", cases)
    yield from _published("hourly", "m4_hourly", cases, 48)


def _weekly(folder):
    cases = [(*pair, 52.18, 1) for pair in m4(folder, "Weekly")]
    mase, msis, coverage, _ = scores([ours, peer(lambda season_length: Naive())], cases)
    yield at_most(f"weekly ({len(cases)}): MASE over naive's", mase[0] / mase[1], 0.85)
    yield Row("weekly: MSIS", f"{msis[0]:.1f} (naive {msis[1]:.1f}), covering {coverage[0]:.1%}")
    yield _ablation("weekly", cases)
    yield from _published("weekly", "m4_weekly", cases, 13)


def _car_parts(folder):
    past, future = car_parts(folder)
    means = np.array([kalman_only(sales, 12, 12)[0] for sales in past])
    yield Row("car parts: Kalman only", f"RMSSE {rmsse(means, past, future):.3f}")
    yield from _published(
        "car parts", "car_parts", [(*pair, 12, 12) for pair in zip(past, future, strict=True)], 12
    )


def run(folder):
    for part in (_hourly, _weekly, _car_parts):
        yield from part(folder)
