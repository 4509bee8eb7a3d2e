"""How often `conf_int` holds the parameters that made the data, beside plain normal intervals.

Each row has 300 series, drawn from the fit of a local level to a shipped series. An estimate on its bound has
no interval, and is left out.
"""

import numpy as np
import statsmodels.api as sm

import ssfilters as ssf
from benchmarks.measure import within


def run():
    for kind, name in ((ssf.Kalman, "nile"), (ssf.Robust, "us_inflation")):
        true, held = kind(sm.tsa.UnobservedComponents(ssf.datasets.load(name), "local level")).fit(), []
        values = true.params.to_numpy()
        for seed in range(300):
            found = true.model.clone(true.simulate(true.nobs, rng=seed)).fit()
            (lower, upper), errors = found.conf_int().to_numpy().T, found.bse.to_numpy()
            inside = (lower <= values) & (values <= upper), np.abs(found.params - values) <= 1.96 * errors
            held.append(np.where(np.isnan(errors), np.nan, inside))
        for parameter, ours, normal in zip(true.params.index, *100 * np.nanmean(held, axis=0), strict=True):
            yield within(
                f"{kind.__name__}, {name}: {parameter}, in percent", ours, 90, 99, f"(normal {normal:.0f})"
            )
