"""`auto`'s combination as it takes one observation at a time, and its file."""

from __future__ import annotations

import json
import math
import os
from typing import Any

import numpy as np
import pandas as pd

from ssfilters.core.columns import Columns
from ssfilters.forecasting.calendar import Steps
from ssfilters.forecasting.coefficients import CoefficientErrors
from ssfilters.forecasting.combination import Combination
from ssfilters.forecasting.count_combination import CountCombination
from ssfilters.forecasting.holidays import Holidays
from ssfilters.forecasting.member import Member, Transform
from ssfilters.forecasting.regressors import Regressors
from ssfilters.forecasting.spread import Spread
from ssfilters.inference.snapshot import pack_filter, unpack_filter
from ssfilters.io.dates import following, index_from_text, index_to_text
from ssfilters.io.saved import read_arrays, write_arrays

KIND, _FORMAT = "automatic forecast", 2


class AutoOnline:
    """What `auto` chose, going on one date at a time. `results.online()` and `ssfilters.load` make it.

    Attributes
    ----------
    nobs : int
        The count of dates seen.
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

    def __init__(self, combination: Combination, name: str, nobs: int, notes: dict[str, Any]) -> None:
        self._combination, self._series, self.nobs, self.notes = combination, Columns((name,)), nobs, notes

    @property
    def last_date(self) -> Any:
        """The date or position of the last observation."""
        return self._combination.steps.last[0]

    def next_dates(self, steps: int = 1) -> pd.Index:
        """Return the dates or positions of the next updates."""
        return following(self._combination.steps.last, steps)

    def update(self, y: Any, exog: Any = None) -> None:
        """Take the next date's value, or NaN, and its regressors. If it raises, nothing has changed."""
        values = self._series.read("y", y, self.next_dates).ravel()
        if values.size != 1 or math.isinf(values[0]):
            raise ValueError("update takes one date's finite value, or NaN for a missing one.")
        self._combination = self._combination.updated(float(values[0]), exog)
        self.nobs += 1

    def get_forecast(self, steps: int = 1, exog: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns of `summary_frame` by date."""
        return self._combination.forecast(steps, exog).summary_frame(alpha=alpha)

    def forecast(self, steps: int = 1, exog: Any = None) -> pd.Series:
        """Return the means of `get_forecast`."""
        return self.get_forecast(steps, exog)["mean"]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as plain data, atomically. `ssfilters.load` restores it."""
        now, arrays, members = self._combination, dict[str, Any](), []
        for k, member in enumerate(now.members):
            stages, own = pack_filter(member.fixed)
            arrays |= {f"{k}.{name}": array for name, array in own.items()}
            members.append(vars(member) | {"fixed": stages, "transform": member.transform._asdict()})
        facts = {
            "name": self._series.names[0],
            "nobs": self.nobs,
            "notes": self.notes,
            "members": members,
            "weights": now.weights,
            "spread": now.spread._asdict(),
            "steps": vars(now.steps) | {"last": index_to_text(now.steps.last)},
            "regressors": vars(now.regressors),
        }
        write_arrays(
            path, KIND, _FORMAT, arrays | {"facts": json.dumps(facts, default=lambda array: array.tolist())}
        )


def _with_arrays(fields: dict[str, Any], **kinds: type) -> Any:
    return fields | {name: np.array(fields[name], kind) for name, kind in kinds.items()}


def _upgraded(facts: dict[str, Any]) -> dict[str, Any]:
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


def _transform(saved: dict[str, Any]) -> Transform:
    if errors := saved["errors"]:
        *arrays, span, size = errors
        errors = CoefficientErrors._make([*map(np.array, arrays), span, size])
    return Transform(**_with_arrays(saved, coefficients=float) | {"errors": errors})


def read_online(path: str | os.PathLike[str]) -> AutoOnline:
    """Invert `AutoOnline.save`."""
    arrays = read_arrays(path, KIND, _FORMAT)
    try:
        facts, members = json.loads(str(arrays["facts"])), []
        facts = _upgraded(facts) if "calendar" in facts["regressors"] else facts
        for k, saved in enumerate(facts["members"]):
            own = {
                name.partition(".")[2]: array for name, array in arrays.items() if name.startswith(f"{k}.")
            }
            parts = {
                "fixed": unpack_filter(path, saved["fixed"], own),
                "transform": _transform(saved["transform"]),
                "periods": tuple(saved["periods"]),
            }
            members.append(Member(**saved | parts))
        (names, named), last = facts["regressors"]["columns"], index_from_text(facts["steps"]["last"])
        holidays = facts["regressors"]["holidays"]
        combination = (CountCombination if members[0].fixed.family.discrete else Combination)(
            members,
            np.array(facts["weights"]),
            Spread(**_with_arrays(facts["spread"], sizes=float, trust=float, profile=float)),
            Steps(**_with_arrays(facts["steps"], closed=bool) | {"last": last}),
            Regressors(
                **_with_arrays(facts["regressors"], means=float, used=bool)
                | {"columns": Columns(tuple(names), named), "holidays": holidays and Holidays(*holidays)}
            ),
        )
        return AutoOnline(combination, facts["name"], facts["nobs"], facts["notes"])
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"{path} is damaged: {error}.") from None
