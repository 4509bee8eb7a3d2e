"""How the data's rows lie in time."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ssfilters.arrays import Array, Mask, Positions


class Schedule:
    """One row for each date. Data that come otherwise, as sensors' logs do, have a subclass."""

    # Whether rows have distinct times, so that even ones can be continued.
    has_calendar: ClassVar[bool] = True

    @property
    def runs(self) -> int:
        """The count of stretches that each start anew."""
        return 1

    @property
    def groups(self) -> Mapping[str, Sequence[int]]:
        """By name, the series that always share a row, if not all do."""
        return {}

    def turns(self, states: Positions) -> Array:
        """Return the full turn of each of these states that is an angle, and else zero."""
        return np.zeros(states.size)

    def final_rows(self, count: int) -> Mask:
        """Say which of so many rows leave the state of their time."""
        return np.ones(count, bool)

    def naive_errors(self, endog: Array, period: int) -> Array:
        """Return the errors of the forecast that repeats each series' value of a period before."""
        return endog[period:] - endog[:-period]

    def labelled(self, times: pd.Index, rows: Any) -> pd.Index:
        """Return the labels of times at or just after these rows."""
        return times

    def locate(self, frames: list[pd.DataFrame], dates: pd.Index) -> tuple[pd.Index, Positions, Array, Array]:
        """Place the rows of each run's frame among the `dates`.

        Returns their times, the last row up to each or −1 outside the data, the seconds since that row, and
        the inputs in force.
        """
        given = frames[0].index
        if isinstance(dates, pd.PeriodIndex) and isinstance(given, pd.DatetimeIndex):
            given = given.to_period(dates.freq)
        rows = np.asarray(dates.get_indexer(given))
        if (rows >= 0).any():
            for label in given[(rows < 0) & (given > dates[0]) & (given < dates[-1])][:1]:
                raise ValueError(f"truth has a value at {label}, which is none of the model's dates.")
        return dates[rows], rows, np.zeros(rows.size), np.zeros((rows.size, 0))
