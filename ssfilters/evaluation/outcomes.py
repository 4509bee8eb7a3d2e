"""What `fit_many`'s tasks return, and the tables that these fill."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ssfilters.arrays import Array, Positions
from ssfilters.fleet.squad import Squad
from ssfilters.io.dates import DataNotice

_COLUMNS = ["mean", "se", "lower", "upper"]


def notice_text(notices: Iterable[Warning]) -> str:
    """Join those about the data. What the others would say is in the table."""
    return " ".join(dict.fromkeys(str(notice) for notice in notices if isinstance(notice, DataNotice)))


class Outcome(NamedTuple):
    """Of one series."""

    name: Hashable
    figures: dict[str, float]
    dates: pd.Index | None = None
    forecast: Array | None = None
    error: str | None = None
    tested: pd.DataFrame | None = None
    notice: str = ""
    # Its online filter, and its count of values.
    kept: tuple[Squad, int] | None = None
    fitted: pd.DataFrame | None = None


class BlockOutcome(NamedTuple):
    """Of series that have the same dates. The `table` is by name, and `forecasts` by series and step."""

    table: pd.DataFrame
    dates: pd.Index | None
    forecasts: Array
    notice: str


class Tables:
    """Takes outcomes in any order. Each forecast goes straight to its place, so none is held twice."""

    def __init__(self, names: Sequence[Hashable], steps: int) -> None:
        self._names = pd.Index(names, name="series", tupleize_cols=False)
        self._forecasts = np.empty((len(names), steps, len(_COLUMNS)))
        # For each series, its entry in `_dates`, or −1 until it has been fitted.
        self._dated, self._dates = np.full(len(names), -1, np.int32), list[pd.Index]()
        self._singles: dict[int, Outcome] = {}
        self._blocks: list[pd.DataFrame] = []
        self._notices: dict[int, str] = {}

    def add(self, outcome: Outcome | BlockOutcome) -> int:
        """Take an outcome, and return its count of series."""
        forecasts: Array | None
        if isinstance(outcome, BlockOutcome):
            places, forecasts = self._names.get_indexer(outcome.table.index), outcome.forecasts
            self._blocks.append(outcome.table.set_axis(places))
        else:
            places, forecasts = np.array([self._names.get_loc(outcome.name)]), outcome.forecast
            self._singles[int(places[0])] = outcome._replace(dates=None, forecast=None)
            if outcome.error is not None:
                return 1
        if outcome.dates is not None:
            self._forecasts[places] = forecasts
            if not (self._dates and self._dates[-1].identical(outcome.dates)):
                self._dates.append(outcome.dates)
        self._dated[places] = max(len(self._dates) - 1, 0)
        self._notices |= dict.fromkeys(places.tolist(), outcome.notice) if outcome.notice else {}
        return len(places)

    def take_table(self) -> pd.DataFrame:
        """Return a row of figures for each series that was fitted, and let go of the blocks' own."""
        good = {place: o.figures for place, o in self._singles.items() if o.error is None}
        singles = [pd.DataFrame(list(good.values()), list(good))] * (bool(good) or not self._blocks)
        table, self._blocks = pd.concat([*self._blocks, *singles]), []
        table = table.sort_index()
        return table.set_axis(self._names[table.index.to_numpy(np.intp)])

    def forecasts(self, alpha: float) -> pd.DataFrame:
        """Return the forecasts by series and date, which note their intervals' `alpha`."""
        if not self._dates:
            return pd.DataFrame(columns=_COLUMNS)
        good, steps = self._dated >= 0, self._forecasts.shape[1]
        codes, dates = self._dates[0].append(self._dates[1:]).factorize()
        dates, codes = _in_order(dates, codes)
        names, places = _in_order(self._names[good], np.arange(good.sum()))
        codes = [np.repeat(places, steps), codes.reshape(-1, steps)[self._dated[good]].ravel()]
        index = pd.MultiIndex([names, dates], codes, names=["series", "date"], verify_integrity=False)
        figures = self._forecasts if good.all() else self._forecasts[good]
        table = pd.DataFrame(figures.reshape(-1, len(_COLUMNS)), index, _COLUMNS, copy=False)
        table.attrs["alpha"] = alpha
        return table

    def errors(self) -> dict[Hashable, str]:
        """Return why each other series failed."""
        return {o.name: o.error for _, o in sorted(self._singles.items()) if o.error}

    def notices(self) -> dict[Hashable, str]:
        """Return the notices of those that were fitted."""
        places = sorted(self._notices)
        return {name: self._notices[place] for name, place in zip(self._names[places], places, strict=True)}

    def kept(self) -> list[tuple[Squad, int]]:
        """Return each series' online filter, and its count of values."""
        return [o.kept for _, o in sorted(self._singles.items()) if o.kept]

    def fitted(self) -> pd.DataFrame | None:
        """Return any one-step predictions, by series and date."""
        parts = {k: o.fitted for k, o in sorted(self._singles.items()) if o.fitted is not None}
        return (
            pd.concat(parts.values(), keys=self._names[list(parts)].tolist(), names=["series", "date"])
            if parts
            else None
        )

    def tested(self) -> list[pd.DataFrame]:
        """Return the forecasts of each series' backtest."""
        return [o.tested for _, o in sorted(self._singles.items()) if o.tested is not None]


def _in_order(labels: pd.Index, codes: Positions) -> tuple[pd.Index, NDArray[np.signedinteger]]:
    """Sort a level of an index if it can be, as pandas does, since `unstack` follows that order."""
    # The narrowest type, to which pandas would copy them.
    kind = np.min_scalar_type(-len(labels) - 2)
    try:
        labels, order = labels.sort_values(return_indexer=True)
    except TypeError:
        return labels, codes.astype(kind)
    return labels, np.argsort(order).astype(kind)[codes]
