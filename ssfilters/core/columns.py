"""Reads new values of a model's series or regressors, by their labels where they have any."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ssfilters.arrays import Array, as_floats
from ssfilters.io.dates import date_text, on_holiday_grid
from ssfilters.io.moments import as_dates

_DATED = pd.DatetimeIndex | pd.PeriodIndex


def _same_dates(given: pd.Index, expected: pd.Index) -> bool:
    for periods, other in ((given, expected), (expected, given)):
        if isinstance(periods, pd.PeriodIndex) and isinstance(other, pd.DatetimeIndex):
            return bool(periods.equals(other.tz_localize(None).to_period(periods.freq)))
    if list(given) == list(expected):
        return True
    alike = (
        isinstance(given, pd.DatetimeIndex)
        and given.dtype.kind == expected.dtype.kind
        and (given.tz is None) == (expected.tz is None)
    )
    return alike and list(on_holiday_grid(given, expected)) == list(expected)


def check_dates(what: str, given: pd.Index, expected: pd.Index) -> None:
    """Refuse labels that are not those expected."""
    if isinstance(expected, _DATED) and (dates := as_dates(given)) is not None:
        given = dates
    if not _same_dates(given, expected):
        raise ValueError(
            f"{what} must have the dates that follow the sample, {date_text(expected[0])} to "
            f"{date_text(expected[-1])}, but they run from {date_text(given[0])} to {date_text(given[-1])}. "
            "Fill gaps with NaN, or pass bare values."
        )


class Columns(NamedTuple):
    """The names of a model's series or regressors, and whether the user gave them."""

    names: tuple[str, ...] = ()
    named: bool = False

    def ordered(self, what: str, frame: pd.DataFrame) -> pd.DataFrame:
        """Put a frame's columns in the model's order, and refuse other names."""
        labels = [str(label) for label in frame.columns]
        if sorted(labels) == sorted(self.names):
            repeated = len(set(labels)) < len(labels)
            return frame if repeated else frame.iloc[:, [labels.index(name) for name in self.names]]
        if self.named and labels != [str(i) for i in range(len(labels))]:
            raise ValueError(
                f"{what} must have the names {list(self.names)}, not {labels}. Or pass bare values."
            )
        return frame

    def _frame(self, what: str, given: Any) -> pd.DataFrame | None:
        """Return labelled values with a row for each date, or None if they have no labels."""
        if isinstance(given, Mapping):
            if sorted(map(str, given)) != sorted(self.names):
                raise ValueError(f"A dict must have the keys {list(self.names)}, not {list(given)}.")
            given = pd.Series(given) if np.ndim([*given.values()]) == 1 else pd.DataFrame(given)
        if isinstance(given, pd.Series):
            one_date = len(self.names) > 1 or (len(given) == 1 and isinstance(given.index[0], str))
            if one_date and not isinstance(given.index, _DATED):
                return self.ordered(what, given.to_frame().T.infer_objects())
            given = given.to_frame()
        return self.ordered(what, given) if isinstance(given, pd.DataFrame) else None

    def read(self, what: str, given: Any, dates: Callable[[int], pd.Index | None]) -> Array:
        """Return values with a row for each date. Any dates of theirs must be the next `dates`."""
        frame, count = self._frame(what, given), len(self.names)
        values = as_floats(what, given if frame is None else frame)
        dated = frame is not None and isinstance(frame.index, _DATED) and len(frame)
        if frame is not None and dated and isinstance(expected := dates(len(frame)), _DATED):
            check_dates(what, frame.index, expected)
        return (
            values.reshape(-1, count) if values.ndim < 2 and (count == 1 or values.size == count) else values
        )

    def read_regressors(
        self, given: Any, steps: int, dates: Callable[[int], pd.Index | None]
    ) -> Array | None:
        """Return the regressors of the next dates, or None for a model that has none."""
        if not self.names:
            if given is not None:
                raise ValueError("exog was given, but the model has no regressors.")
            return None
        shape = steps, len(self.names)
        needed = f"The model has regressors, so it needs their future values: pass exog with shape {shape}"
        if given is None:
            raise ValueError(f"{needed}.")
        if self.named and isinstance(given, pd.DataFrame) and set(self.names) < set(given.columns):
            given = given[list(self.names)]
        if (values := self.read("exog", given, dates)).shape != shape:
            raise ValueError(f"{needed}, not {np.shape(given)}.")
        if not np.isfinite(values).all():
            raise ValueError(
                "exog holds NaN or infinity. A forecast needs every future value of the regressors."
            )
        return values
