"""One-step backtests over the second half of every shipped series, with a refit at every twentieth origin.

The model is a local level, with a season where the data are monthly. Each cell is the RMSE over the fitted
Kalman filter's, and Diebold and Mariano's p-value. Below 1 is a win.
"""

import pandas as pd

import ssfilters as ssf
from benchmarks.measure import Row
from ssfilters.io.dates import seasonal_period
from ssfilters.models.named import named_model
from ssfilters.named import FILTERS

RULES = ["scaled", "adaptive", "lyapunov"]


def run():
    for dataset in ssf.datasets.names():
        for column, y in pd.DataFrame(ssf.datasets.load(dataset)).items():
            model = named_model("seasonal" if seasonal_period(y.index) == 12 else "level", y)
            table = ssf.compare({name: FILTERS[name](model) for name in ["kalman", *RULES]}, refit=20).table
            ratios = table["rmse"] / table["rmse"]["kalman"]
            cells = [f"{name} {ratios[name]:.3f} (p {table['dm_pvalue'][name]:.2f})" for name in RULES]
            cells = [cell.replace("p nan", "the same forecasts") for cell in cells]
            yield Row(f"{dataset}: {column}", ", ".join(cells))
