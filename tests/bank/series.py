"""Drawn series for the bank's tests."""

import numpy as np
import pandas as pd


def driven(count=2400, seed=0, noise=0.5):
    """Return an hourly price, and a table with the load that drives it."""
    rng, hours = np.random.default_rng(seed), np.arange(count)
    load = pd.Series(rng.standard_normal(count)).ewm(alpha=0.2).mean().to_numpy() * 3
    dates = pd.date_range("2020-01-06", periods=count, freq="h")
    price = 30 + 5 * np.sin(2 * np.pi * hours / 24) + 3 * load + load**2 + noise * rng.standard_normal(count)
    return pd.Series(price, dates, name="price"), pd.DataFrame({"load": load}, dates)
