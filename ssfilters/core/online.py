"""What every fitted filter that goes on with new data has in common, and its file."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import pandas as pd

from ssfilters.alarms.state import Alarms
from ssfilters.core.check import Check
from ssfilters.io.dates import following
from ssfilters.io.saved import write_arrays


class FileFormat(NamedTuple):
    """A saved file's kind and newest version. `facts` tell a class's files from others of the same kind."""

    kind: str
    version: int
    facts: Mapping[str, object] = {}


class Packed(NamedTuple):
    """All of an online filter as plain data: values that JSON can hold, and arrays by name."""

    facts: dict[str, Any]
    arrays: dict[str, Any]


class Online(ABC):
    """A fitted filter that takes new data one step at a time.

    `results.online()` and `ssfilters.load` make it.

    Attributes
    ----------
    notes : dict
        Plain values of your own, which are saved too.
    alarms : Alarms or None
        What the last update raised, once `set_alarms` has started them.
    """

    # The classes that `ssfilters.load` can restore.
    __known__: ClassVar[list[type["Online"]]] = []
    __file_format__: ClassVar[FileFormat]
    # What spares `get_forecast` the work that only intervals need.
    _point_options: ClassVar[dict[str, Any]] = {}
    notes: dict[str, Any]
    alarms: Alarms | None = None
    # The names of the values that it takes.
    __series__: tuple[str, ...]

    def __init_subclass__(cls, saved_as: FileFormat | None = None) -> None:
        if saved_as:
            cls.__file_format__ = saved_as
            Online.__known__.append(cls)

    @abstractmethod
    def __pack__(self) -> Packed:
        """Return all of the filter as plain data."""

    @classmethod
    @abstractmethod
    def __unpack__(cls, packed: Packed, model: object) -> Self:
        """Invert `__pack__`, of this release or an earlier one. `model` supplies any functions."""

    @abstractmethod
    def _last_label(self) -> pd.Index:
        """Return the last observation's label, as an index of one that knows its step."""

    @abstractmethod
    def update(self, *args: Any, **kwargs: Any) -> Any:
        """Take the next values, with NaN for a missing one. If it raises, the filter is as it was."""

    def check(self, *args: Any, **kwargs: Any) -> Check:
        """Return the `pvalue` and `log_density` of what `update` would take. The filter stays as it is."""
        raise NotImplementedError(f"{type(self).__name__} cannot check a reading.")

    def set_alarms(self, rate: float | None = 0.001) -> None:
        """Watch each later update for outliers, shifts and changes of variance, and show them in `alarms`.

        Parameters
        ----------
        rate
            The share of each series' values that raise a false alarm, at most 0.05. The limits are
            learned anew from the updates that follow. None ends the alarms.
        """
        self.alarms = None if rate is None else Alarms.start(self.__series__, rate)

    @abstractmethod
    def get_forecast(self, steps: int = 1, exog: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns of `summary_frame` by date. The filter stays as it is."""

    @property
    @abstractmethod
    def nobs(self) -> int:
        """The count of observations seen."""

    @property
    def llf(self) -> float | None:
        """Their log-likelihood, or None for a combination of filters, which has none."""
        return None

    @property
    def last_date(self) -> Any:
        """The date, time or position of the last observation."""
        return self._last_label()[0]

    def next_dates(self, steps: int = 1) -> pd.Index:
        """Return the dates or positions of the next updates, if the steps are even.

        Parameters
        ----------
        steps
            How many.

        Returns
        -------
        pandas.Index
            On the calendar of the fitted data.
        """
        return following(self._last_label(), steps)

    def forecast(self, steps: int = 1, exog: Any = None, **options: Any) -> pd.Series | pd.DataFrame:
        """Return the means of `get_forecast`.

        Parameters
        ----------
        steps
            The count of dates ahead.
        exog
            Their regressors, if the model has any.
        **options
            For `get_forecast`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            By date, with a column for each series if there are several.
        """
        frame = self.get_forecast(steps, exog, **options | self._point_options)
        return frame["mean"] if frame.columns.nlevels == 1 else frame.xs("mean", axis=1, level=1)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the filter as plain data, atomically. `ssfilters.load` restores it.

        Parameters
        ----------
        path
            The file. An old one is replaced only once the new one is complete.
        """
        write_packed(path, self.__file_format__, with_alarms(self))


def write_packed(path: str | os.PathLike[str], form: FileFormat, packed: Packed) -> None:
    """Write a file atomically."""
    facts = json.dumps(packed.facts, default=_listed)
    write_arrays(path, form.kind, form.version, packed.arrays | {"facts": facts})


def with_alarms(online: Online) -> Packed:
    """Return a filter and any alarms as plain data, which `restored` inverts."""
    facts, arrays = online.__pack__()
    return Packed(facts, arrays | ({"alarms": online.alarms.__pack__()} if online.alarms else {}))


def restored(kind: str, version: int, packed: Packed, model: object) -> Online:
    """Return the online filter that was saved as this kind, unless by a later release."""
    classes = [cls for cls in Online.__known__ if cls.__file_format__.kind == kind]
    if version > max((cls.__file_format__.version for cls in classes), default=0):
        raise ValueError(f"This release cannot read version {version} of a saved {kind}. Upgrade ssfilters.")
    fitting = [cls for cls in classes if cls.__file_format__.facts.items() <= packed.facts.items()]
    online = max(fitting, key=lambda cls: len(cls.__file_format__.facts)).__unpack__(packed, model)
    if "alarms" in packed.arrays:
        online.alarms = Alarms.__unpack__(online.__series__, packed.arrays["alarms"])
    return online


def _listed(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(
            f"Only plain values can be saved, not {type(value).__name__}. Check the notes and names."
        )
    return value.tolist()
