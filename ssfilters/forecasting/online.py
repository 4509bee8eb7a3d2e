"""`auto`'s combination as it takes one observation at a time, and its file."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ssfilters.arrays import Array
from ssfilters.core.check import Check, check_value
from ssfilters.core.columns import Columns
from ssfilters.core.distribution import Predictive
from ssfilters.core.online import FileFormat, Online, Packed
from ssfilters.forecasting.almanac.effects import Almanac, Effects
from ssfilters.forecasting.calendar import Steps
from ssfilters.forecasting.combination import with_arrays
from ssfilters.forecasting.forecaster import Forecaster
from ssfilters.forecasting.holidays import Holidays
from ssfilters.forecasting.regressors import Regressors
from ssfilters.io.dates import index_from_text, index_to_text
from ssfilters.notices import collecting


class AutoOnline(Online, saved_as=FileFormat("automatic forecast", 3)):
    """What `auto` chose, going on one date at a time. `results.online()` and `ssfilters.load` make it.

    Attributes
    ----------
    notes
        A dictionary of plain values of your own, which is saved too.

    Examples
    --------
    >>> import ssfilters as ssf
    >>> online = ssf.auto(ssf.datasets.load("air_passengers")).online()
    >>> online.update(450.0)
    >>> print(online.forecast(1).index[0].date())
    1961-02-01
    """

    def __init__(self, forecaster: Forecaster, name: str, nobs: int, notes: dict[str, Any]) -> None:
        self._forecaster, self._series, self._nobs, self.notes = forecaster, Columns((name,)), nobs, notes
        self.__series__ = self._series.names
        # The last update's figures. They cost a forecast, so they wait until they are asked for.
        self._figures: Callable[[], dict[str, float]] = dict

    @property
    def nobs(self) -> int:
        """The count of dates seen."""
        return self._nobs

    def _last_label(self) -> pd.Index:
        return self._forecaster.steps.last

    def update(self, y: Any, exog: Any = None) -> None:
        """Take the next date's value, or NaN, and its regressors. If it raises, nothing has changed."""
        before, value = self._forecaster, self._value(y)
        if alarms := self.alarms:
            predicted = _predicted(before, exog)
            alarms = alarms.after(check_value(predicted, value).scores, value - predicted.means[0])
        after = before.updated(value, exog)
        self._forecaster, self.alarms = after, alarms
        self._figures = partial(_figures, before, value, copy.deepcopy(exog), after.set_aside)
        self._nobs += 1

    def _value(self, y: Any) -> float:
        values = self._series.read("y", y, self.next_dates).ravel()
        if values.size != 1 or math.isinf(values[0]):
            raise ValueError("update takes one date's finite value, or NaN for a missing one.")
        return float(values[0])

    def check(self, y: Any, exog: Any = None) -> Check:
        """Return the `pvalue` and `log_density` of the next date's value under its forecast."""
        return check_value(_predicted(self._forecaster, exog), self._value(y))

    def _figure(self, name: str) -> float:
        if not (figures := self._figures()):
            raise ValueError(f"The filter does not hold the last date's {name}. It will after an update.")
        self._figures = figures.copy
        return figures[name]

    @property
    def innovation(self) -> Array:
        """The last value less its forecast, as an array of one, with NaN for a missing value."""
        return np.array([self._figure("innovation")])

    @property
    def weight(self) -> float:
        """1 if the last value was taken. 0 if it was missing, on a closed date, or set aside as odd."""
        return self._figure("weight")

    def get_forecast(self, steps: int = 1, exog: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns of `summary_frame` by date."""
        return self._forecaster.forecast(steps, exog, self._series.names[0]).summary_frame(alpha=alpha)

    def __pack__(self) -> Packed:
        now = self._forecaster
        own, arrays = now.pack()
        facts = {
            "name": self._series.names[0],
            "nobs": self.nobs,
            "notes": self.notes,
            "update": self._figures(),
            "forecaster": now.name,
            "steps": vars(now.steps) | {"last": index_to_text(now.steps.last)},
            "regressors": vars(now.regressors),
        }
        return Packed(own | facts, arrays)

    @classmethod
    def __unpack__(cls, packed: Packed, model: object) -> Self:
        facts = _second(packed.facts) if "calendar" in packed.facts["regressors"] else packed.facts
        facts = facts if "forecaster" in facts else _third(facts)
        last = index_from_text(facts["steps"]["last"])
        steps = Steps(**with_arrays(facts["steps"], closed=bool) | {"last": last})
        own = Forecaster.known[facts["forecaster"]].unpack(
            steps, _regressors(facts["regressors"]), Packed(facts, packed.arrays)
        )
        online = cls(own, facts["name"], facts["nobs"], facts["notes"])
        online._figures = facts.get("update", {}).copy
        return online


def _predicted(now: Forecaster, exog: Any) -> Predictive:
    """Return the next date's distribution. Any notice about it is for those who ask for a forecast."""
    with collecting():
        return now.ahead(now.coming(1, exog)[1])[0]


def _figures(before: Forecaster, value: float, exog: Any, set_aside: bool) -> dict[str, float]:
    """Return the innovation and the weight of an update."""
    taken = before.coming(1, exog)[1].is_open[0] and not (set_aside or math.isnan(value))
    return {"innovation": value - _predicted(before, exog).means.item(), "weight": float(taken)}


def _second(facts: dict[str, Any]) -> dict[str, Any]:
    """Return the facts of version 1 as those of version 2, with the meaning that they were fitted under.

    Its coefficients are certain, and every date ends its period but a Period and a month's or a year's first.
    """
    regressors, last = facts["regressors"], index_from_text(facts["steps"]["last"])
    calendar, days = regressors.pop("calendar"), regressors.pop("days")
    step = (last.freqstr or "") if isinstance(last, pd.DatetimeIndex) else "MS"
    ends = not step.lstrip("0123456789B").startswith(("MS", "QS", "YS"))
    regressors["holidays"] = None if calendar is None else [calendar, days, "D", ends]
    for member in facts["members"]:
        member["transform"]["errors"] = None
    return facts


def _third(facts: dict[str, Any]) -> dict[str, Any]:
    """Return the facts of version 2 as those of version 3. Its robust members judge their own outliers."""
    robust = np.dot(facts["weights"], [member["figures"]["robust"] for member in facts["members"]])
    return facts | {
        "forecaster": "counts" if facts["members"][0]["kind"] == "counts" else "filters",
        "spread": facts["spread"] | {"wary": 0.7 * robust, "median": True},
        "watch": None,
    }


def _regressors(saved: dict[str, Any]) -> Regressors:
    (names, named), holidays = saved["columns"], saved["holidays"]
    objects = {"columns": Columns(tuple(names), named), "holidays": holidays and Holidays(*holidays)}
    if almanac := saved.get("almanac"):
        holidays, names, slots, yearly, scales = almanac
        effects = [
            Effects(np.array(harmonics), np.array(shapes), np.array(keys, np.intp), np.reshape(rows, (-1, 4)))
            for harmonics, shapes, keys, rows in scales
        ]
        objects["almanac"] = Almanac(holidays and Holidays(*holidays), names, slots, yearly, effects)
    return Regressors(**with_arrays(saved, means=float, used=bool) | objects)
