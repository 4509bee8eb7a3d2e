"""The last 12 of 51 months of car parts' sales, forecast from the rest, beside statsforecast's AutoETS.

The data are `carparts` of the R package expsmooth (Hyndman, Koehler, Ord and Snyder), as `carparts.csv` with
a column for each part. The figures cover every second part that has no gap, and `auto`'s method for counts
was chosen on a third of those. Losses are in units sold. Times are of the processor, with the quantiles.
Each target is AutoETS's best with or without the season of 12, which `auto` is given. The pooled row is a
negative binomial local level.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from statsforecast.models import IMAPA, AutoETS

import ssfilters as ssf
from benchmarks.competition import below
from benchmarks.measure import Row, at_most, duration, versus
from ssfilters.evaluation.pooling import fit_pooled
from ssfilters.models.named import named_model

NEEDS_DATA = True
LEVELS = np.array([0.9, 0.95])


def car_parts(folder):
    """Return the past and the future, with a row for each part that sold anything in the past."""
    sales = pd.read_csv(Path(folder) / "carparts.csv", index_col=0).dropna(axis=1).to_numpy(float).T
    return np.split(sales[np.ptp(sales[:, :-12], axis=1) > 0], [-12], axis=1)


def rmsse(means, past, future):
    return np.mean(np.sqrt(np.mean((means - future) ** 2, axis=1) / np.mean(np.diff(past) ** 2, axis=1)))


def _columns(forecast):
    return np.column_stack([forecast.predicted_mean, forecast.quantiles(LEVELS)])


def _auto(past):
    return [_columns(ssf.auto(sales, 12, horizon=12).get_forecast(12)) for sales in past]


def _pooled(past):
    filters = {
        k: ssf.Counts(named_model("level", sales), "negative_binomial") for k, sales in enumerate(past)
    }
    return [_columns(results.get_forecast(12)) for results in fit_pooled(filters, None)[0].values()]


def _ets(past, season=12):
    found = (AutoETS(season_length=season).forecast(sales, 12, level=[80, 90]) for sales in past)
    return [np.column_stack([one["mean"], one["hi-80"], one["hi-90"]]) for one in found]


def _scores(method, past, future):
    """Return the pinball losses, the RMSSE and the time."""
    method(past[::50])
    start = time.process_time()
    found = np.array(method(past))
    errors, seconds = future[..., None] - found[..., 1:], time.process_time() - start
    losses = np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean(axis=(0, 1))
    return *losses, rmsse(found[..., 0], past, future), seconds


def run(folder):
    past, future = car_parts(folder)
    methods = _auto, _ets, _pooled, lambda past: _ets(past, 1)
    auto, ets, pooled, plain = (_scores(method, past, future) for method in methods)
    best = np.minimum(ets, plain)
    for k, name in enumerate(["pinball loss at 90%", "pinball loss at 95%", "RMSSE"]):
        yield below(f"`auto` on {len(past)} parts: {name} against AutoETS", auto[k], best[k])
    imapa = rmsse(np.array([IMAPA().forecast(sales, 12)["mean"] for sales in past]), past, future)
    yield at_most("`auto`: RMSSE over IMAPA's", auto[2] / imapa, 1.02)
    yield at_most("`auto`: time over AutoETS's", auto[3] / best[3], 1, detail=versus(auto[3], best[3]))
    for name, scores in (("Pooled local level", pooled), ("AutoETS", ets), ("AutoETS with no season", plain)):
        figures = "losses {:.3f} and {:.3f}, RMSSE {:.3f}".format(*scores)
        yield Row(name, f"{figures}, {duration(scores[3])}")
