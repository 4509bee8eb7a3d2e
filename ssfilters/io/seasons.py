"""The seasons that dates suggest."""

import math

import numpy as np
import pandas as pd

from ssfilters.io.dates import seasonal_period, step_days

_YEAR = 365.25


def calendar_periods(index: pd.Index) -> list[float]:
    """Return the day, the week and the year, in steps, as far as these dates can show them."""
    days, shortest = step_days(index), seasonal_period(index)
    if math.isnan(days) or getattr(index, "freq", None) is None:
        return [shortest] * (shortest > 1)
    if days > 0.75:
        year = _YEAR * shortest / 7 if days < 1.5 else _YEAR / days if days < 15 else shortest
        cycles = [shortest, year] if days < 1.5 else [year]
    elif isinstance(index.freq, pd.offsets.Tick) or isinstance(index, pd.PeriodIndex):
        cycles = [length / days for length in (1, 7, _YEAR)]
    else:
        day = float(np.median(index.normalize().value_counts()))
        cycles = [day, day * index.day_of_week.nunique()]
    return [round(cycle, 2) for cycle in cycles if cycle >= 2]
