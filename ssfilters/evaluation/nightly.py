"""The online filters of many series as one object: its updates, its new fits and its file."""

from __future__ import annotations

import datetime
import json
import os
from collections.abc import Hashable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ssfilters.arrays import Array
from ssfilters.core.online import FileFormat, Packed, write_packed
from ssfilters.diagnostics.text import Text, paragraphs
from ssfilters.evaluation.cluster import Cluster
from ssfilters.evaluation.jobs import Job, fit_panel
from ssfilters.evaluation.outcomes import BlockOutcome, Tables
from ssfilters.evaluation.panels import Panel, SizeColumn
from ssfilters.fleet import health
from ssfilters.fleet.night import Done, Task, advance
from ssfilters.fleet.rows import Layout, Rows, like_last
from ssfilters.fleet.squad import Squad
from ssfilters.fleet.squads import merged
from ssfilters.io.dates import DataNotice, date_text, following, index_from_text, index_to_text
from ssfilters.notices import notify
from ssfilters.options import check_alpha

if TYPE_CHECKING:
    from distributed import Client

FILE_FORMAT = FileFormat("fleet", 1)
# A new series is fitted once it has so many values.
_LEAST_VALUES = 14
# So many values are enough for a new fit of a series, however many its last had.
_LONG_HISTORY = 200


class Report(NamedTuple):
    """What an update or a new fit did.

    Attributes
    ----------
    taken, seen
        The counts of values that were taken, and that were passed over as their dates had gone by.
    fitted
        The names of the series that were fitted.
    errors
        Why a series took none of its rows, or only those before a bad one, by name.
    """

    taken: int
    seen: int
    fitted: list[Hashable]
    errors: dict[Hashable, str]


def _announced(errors: dict[Hashable, str], what: str) -> dict[Hashable, str]:
    for name, cause in list(errors.items())[:1]:
        notify(DataNotice(f"{len(errors)} series {what}. The first is {name!r}: {cause}"))
    return errors


def _plain(recipe: dict[str, Any] | None) -> dict[str, Any] | None:
    """Return `fit_many`'s settings as plain data, unless they hold code."""

    def spelled(value: Any) -> Any:
        return str(value) if isinstance(value, datetime.date) else value.tolist()

    try:
        return dict(json.loads(json.dumps(recipe, default=spelled)))
    except (AttributeError, TypeError):
        return None


def _name(saved: Any) -> Hashable:
    return tuple(map(_name, saved)) if isinstance(saved, list) else saved


def _index(names: Iterable[Hashable]) -> pd.Index:
    return pd.Index(list(names), object, name="series", tupleize_cols=False)


class Fleet:
    """Many series' filters, which go on together. `fit_many(..., online=True).online()` makes it.

    Attributes
    ----------
    notes
        A dictionary of plain values of your own, which is saved too.

    Examples
    --------
    >>> import ssfilters as ssf, pandas as pd
    >>> air = ssf.datasets.load("air_passengers")
    >>> frame = pd.DataFrame({"all": air, "half": air / 2})
    >>> fleet = ssf.fit_many(frame[:140], "auto", online=True).online()
    >>> fleet.update(frame[138:])
    Report(taken=8, seen=4, fitted=[], errors={})
    >>> fleet.get_forecast(3).shape
    (6, 4)
    """

    def __init__(
        self,
        squads: list[Squad],
        names: pd.Index,
        figures: Array,
        layout: Layout,
        recipe: dict[str, Any] | None,
    ) -> None:
        self._squads, self._layout, self._recipe = squads, layout, recipe
        self._names, self._health = _index(names), figures
        # The rows of the series that have too few for a fit.
        self._waiting: dict[Hashable, pd.DataFrame] = {}
        self.notes: dict[str, Any] = {}

    def __len__(self) -> int:
        return len(self._names)

    @property
    def names(self) -> list[Hashable]:
        """The series that have a filter."""
        return list(self._names)

    @property
    def regressors(self) -> list[str]:
        """The columns that rows need beside their values."""
        return [*self._layout.exog, *self._layout.sizes]

    @property
    def last_dates(self) -> pd.Series:
        """The last date that each series has taken."""
        return pd.Series({n: squad.last[0] for squad in self._squads for n in squad.names}).reindex(
            self._names
        )

    @property
    def waiting(self) -> dict[Hashable, int]:
        """The count of values of each new series that has no filter yet. It is fitted once it has 14."""
        return {name: int(rows.iloc[:, 0].count()) for name, rows in self._waiting.items()}

    @property
    def stale(self) -> dict[Hashable, str]:
        """The series whose last month or two of errors say that they need a new fit, each with the reason."""
        causes = health.causes(self._health)
        return dict(zip(self._names[causes != ""], causes[causes != ""].tolist(), strict=True))

    def _read(self, frame: Any) -> tuple[Rows, dict[Hashable, str]]:
        """Return the rows under the fleet's own names, but for those of the series that have errors."""
        rows = self._layout.read(frame)
        codes, given = rows.names.factorize(use_na_sentinel=False)
        if (unknown := self._names.get_indexer(_index(given)) < 0).any():
            # A file has as text the names that a frame has as numbers.
            spelled = {str(name): name for name in (*self._names, *self._waiting)}
            given = _index(
                spelled.get(str(name), name) if new else name
                for name, new in zip(given, unknown, strict=True)
            )
        rows, nameless = rows._replace(names=_index(given)[codes]), _index(given).isna()[codes]
        errors = dict.fromkeys(rows.names[rows.dates.isna()], "One of its dates cannot be read.")
        errors |= {None: "Some rows have no name."} if nameless.any() else {}
        return rows.at(~(nameless | rows.names.isin(errors))) if errors else rows, errors

    def _places(self, squad: Squad) -> Any:
        return self._names.get_indexer(_index(squad.names))

    def update(
        self, frame: Any, *, force: bool = False, client: Client | None = None, **fitting: Any
    ) -> Report:
        """Give each series the rows that it has not seen, and fit the new series that have enough.

        A series with no new value stays as it is, so its rows may still come late. Once it takes a later
        date, those between are missing. A series with a bad row is reported, and costs none of the others.

        Parameters
        ----------
        frame
            A long frame with `fit_many`'s columns, or a wide one with a column for each series.
        force
            Whether to take a date after a year with no value, which is otherwise taken for a mistyped one.
        client
            A Dask client, on which to update and to fit.
        **fitting
            As for `refit`, for new series.

        Returns
        -------
        Report
            The counts of values, the new series and the errors.
        """
        (rows, errors), owners = self._read(frame), np.full(len(self) + 1, -1)
        places = [self._places(squad) for squad in self._squads]
        for k, own in enumerate(places):
            owners[own] = k
        groups = (
            pd.RangeIndex(len(rows.names))
            .to_series()
            .groupby(owners[self._names.get_indexer(rows.names)])
            .indices
        )
        tasks = {
            k: Task(self._squads[k], rows.at(own), self._health[places[k]])
            for k, own in groups.items()
            if k >= 0
        }
        work = partial(advance, self._layout, force)
        outcomes = (
            Cluster(client).map(work, tasks.values()) if client else ((t, work(t)) for t in tasks.values())
        )
        squads, figures = [s for k, s in enumerate(self._squads) if k not in tasks], self._health.copy()
        taken = seen = 0
        for task, outcome in outcomes:
            done = Done.failed(task, outcome) if isinstance(outcome, Exception) else outcome
            figures[self._places(task.squad)], taken, seen = done.health, taken + done.taken, seen + done.seen
            squads += done.squads
            errors |= done.errors
        waiting = dict(self._waiting)
        for name, own in self._by_series(rows.at(groups[-1])).items() if -1 in groups else ():
            if np.isinf(own).any(axis=None):
                date = date_text(np.isinf(own).any(axis=1).idxmax())
                errors[name] = f"{date} has a value that is not a finite number."
            elif (twice := (distinct := own.reset_index().drop_duplicates().iloc[:, 0]).duplicated()).any():
                errors[name] = f"{date_text(distinct[twice].iloc[0])} occurs twice, with different values."
            elif (own := own.dropna(subset=own.columns[0])).size:
                own = pd.concat([waiting[name], own]) if name in waiting else own
                waiting[name] = own[~own.index.duplicated()]
        ready = {name: own for name, own in waiting.items() if len(own) >= _LEAST_VALUES}
        new, failures = self._fit(ready, client=client, **fitting)
        self._squads, self._health, self._waiting = merged(squads), figures, waiting
        return Report(
            taken, seen, self._replace(new), _announced(errors | failures, "could not take their rows")
        )

    def _by_series(self, rows: Rows) -> dict[Hashable, pd.DataFrame]:
        columns = ["", *self.regressors]
        codes, names = rows.names.factorize()
        parts = pd.DataFrame(rows.table, rows.dates, columns).groupby(codes)
        return {names[code]: part for code, part in parts}

    def _on_calendar(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return rows on the fleet's calendar, if it has one and they lie on it. A few do not show theirs."""
        steps = {squad.last.freq for squad in self._squads if isinstance(squad.last, pd.DatetimeIndex)}
        if len(steps) != 1 or not isinstance(rows.index, pd.DatetimeIndex) or rows.index.has_duplicates:
            return rows
        grid = pd.date_range(rows.index.min(), rows.index.max(), freq=steps.pop())
        return rows.reindex(grid) if rows.index.isin(grid).all() and len(grid) < 2 * len(rows) else rows

    def _fit(
        self,
        series: dict[Hashable, pd.DataFrame],
        client: Client | None,
        workers: int | None = None,
        **given: Any,
    ) -> tuple[list[tuple[Squad, int]], dict[Hashable, str]]:
        """Return each fitted series' squad and count of values, and why the others have none."""
        if not series or (self._recipe is None and "model" not in given):
            return [], dict.fromkeys(
                series,
                "The fit was pooled, or its settings hold code and were not saved. Pass model and the other "
                "settings again.",
            )
        options, layout = {"filter": "scaled"} | (self._recipe or {}) | given, self._layout
        model, filter_ = options.pop("model"), options.pop("filter")
        job = Job(
            model, filter_, 0, 0.05, 0, options, SizeColumn(layout.sized, tuple(layout.sizes)), online=True
        )
        named = (
            (name, self._on_calendar(rows).rename(columns={"": str(name)}).squeeze(axis=1))
            for name, rows in series.items()
        )
        tables = fit_panel(job, Panel(list(series), named), workers, client)
        return tables.kept(), tables.errors()

    def drop(self, names: Iterable[Hashable]) -> None:
        """Stop keeping these series, running or waiting."""
        gone, kept = {names} if isinstance(names, str) else set(names), []
        for name in gone - {*self._names, *self._waiting}:
            raise ValueError(f"The fleet has no series {name!r}.")
        for squad in self._squads:
            stays = np.array([name not in gone for name in squad.names])
            kept.append(squad if stays.all() else squad.take(np.flatnonzero(stays)))
        stays = ~self._names.isin(gone)
        self._squads, self._names, self._health = merged(kept), self._names[stays], self._health[stays]
        self._waiting = {name: rows for name, rows in self._waiting.items() if name not in gone}

    def _replace(self, new: list[tuple[Squad, int]]) -> list[Hashable]:
        """Put in newly fitted series, each in its place, and return their names."""
        if names := [squad.names[0] for squad, _ in new]:
            order = _index(dict.fromkeys([*self._names, *names]))
            self.drop({*self._names, *self._waiting}.intersection(names))
            figures = np.vstack([self._health, health.fresh([count for _, count in new])])
            self._health, self._names = figures[_index([*self._names, *names]).get_indexer(order)], order
            self._squads = merged([*self._squads, *(squad for squad, _ in new)])
        return names

    def refit(
        self,
        frame: Any,
        names: Iterable[Hashable] | None = None,
        *,
        client: Client | None = None,
        **fitting: Any,
    ) -> Report:
        """Fit some series anew. The others stay as they are, and so does one whose fit fails.

        Parameters
        ----------
        frame
            Their history, as for `update`, up to their last dates or beyond. It may hold other series too.
        names
            The series, by default the `stale` ones. Those need a history of half as many values as their
            last fit, or 200. One that is named is fitted on whatever it has, even if that ends earlier.
        client
            A Dask client, on which to fit.
        **fitting
            `workers`, and any of `fit_many`'s `model`, `filter` and options that are to change. Settings that
            hold code, such as a function or a `holidays` calendar, must be given again after a load.

        Returns
        -------
        Report
            The series that were fitted, and the errors.
        """
        asked = _index(self.stale if names is None else [names] if isinstance(names, str) else names)
        rows, errors = self._read(frame)
        series = self._by_series(rows.at(rows.names.isin(asked)))
        ends = {name: own.index[own.iloc[:, 0].notna()] for name, own in series.items()}
        errors = {
            name: errors.get(name, "The frame has no values of it.")
            for name in asked
            if not len(ends.get(name, ()))
        }
        for squad in self._squads if names is None else ():
            for name in (ends.keys() - errors.keys()) & set(squad.names):
                least = min(self._health[self._names.get_loc(name), health.FITTED] / 2, _LONG_HISTORY)
                if len(ends[name]) < least or like_last(ends[name], squad.last).max() < squad.last[0]:
                    errors[name] = (
                        f"Its history must have {least:.0f} values, and reach {date_text(squad.last[0])}. "
                        "To fit it all the same, name it."
                    )
        wanted = {
            name: own.loc[own.index <= ends[name].max()] for name, own in series.items() if name not in errors
        }
        new, failures = self._fit(wanted, client, **fitting)
        return Report(0, 0, self._replace(new), _announced(errors | failures, "could not be fitted"))

    def _future(self, known: pd.DataFrame, squad: Squad, dates: pd.Index) -> Array:
        """Return the regressors by series, date and column. A wide frame's serve all the series."""
        shared = known.index.get_level_values(0).isna().all()
        if shared:
            found = known.set_axis(like_last(known.index.get_level_values(1), squad.last))
            return np.tile(found.reindex(dates).to_numpy(), (len(squad.names), 1, 1))
        found = known.set_axis(known.index.set_levels(like_last(known.index.levels[1], squad.last), level=1))
        wanted = pd.MultiIndex.from_product([_index(squad.names), dates])
        return np.asarray(found.reindex(wanted).to_numpy().reshape(len(squad.names), len(dates), -1))

    def get_forecast(self, steps: int = 1, future: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Forecast each series from its own last date. One that fails is left out, with a notice.

        Parameters
        ----------
        steps
            The count of dates ahead.
        future
            Their regressors, as for `fit_many`.
        alpha
            The share that the intervals leave out.

        Returns
        -------
        pandas.DataFrame
            The `mean`, `se`, `lower` and `upper`, by series and date.
        """
        check_alpha(alpha)
        if not isinstance(steps, int | np.integer) or steps < 1:
            raise ValueError(f"steps must be at least 1, not {steps}.")
        if (future is None) == bool(needed := self.regressors):
            raise ValueError(
                f"future must have the next rows of {needed}." if needed else "There are no regressors."
            )
        known, tables, errors = pd.DataFrame(), Tables(self.names, steps), dict[Hashable, str]()
        if needed:
            rows = self._layout.read(future, valued=False)
            known = pd.DataFrame(rows.table[:, 1:], pd.MultiIndex.from_arrays(rows[:2]))
            known = known[~known.reset_index().duplicated().to_numpy()]
            for name, date in known.index[known.index.duplicated()][:1]:
                raise ValueError(
                    f"future has two different rows for {date_text(date)}"
                    + f" of {name!r}" * (name == name)
                    + "."
                )
        for squad in self._squads:
            dates = following(squad.last, steps)
            inputs = self._layout.inputs(self._future(known, squad, dates)) if needed else None
            figures, faults = squad.forecast(steps, inputs, alpha)
            errors |= {squad.names[k]: cause for k, cause in faults.items()}
            sound = np.delete(np.arange(len(figures)), list(faults))
            tables.add(
                BlockOutcome(pd.DataFrame(index=_index(squad.names)[sound]), dates, figures[sound], "")
            )
        if errors and len(errors) == len(self):
            raise ValueError(f"No series has a forecast. {next(iter(errors.values()))}")
        _announced(errors, "have no forecast")
        return tables.forecasts(alpha)

    def forecast(self, steps: int = 1, future: Any = None) -> pd.Series:
        """Return the means of `get_forecast`."""
        return self.get_forecast(steps, future)["mean"]

    def summary(self) -> Text:
        """Return the counts of series, and the first that need a new fit."""
        stale, ends = self.stale, self.last_dates.map(str)
        return paragraphs(
            f"{len(self)} series are running, of which {len(stale)} need a new fit. "
            f"{(ends != ends.mode().max()).sum()} are not at the most common date, and "
            f"{len(self._waiting)} wait for more values.",
            *(f"{name}: {cause}" for name, cause in list(stale.items())[:10]),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all the filters as plain data in one file, for `ssfilters.load`.

        Parameters
        ----------
        path
            The file. An old one is replaced only once the new one is complete.
        """
        squads, arrays = [], {"health": self._health}
        for k, squad in enumerate(self._squads):
            facts, own = squad.pack()
            squads.append([squad.kind, index_to_text(squad.last), facts])
            arrays |= {
                f"{k}.{name}": array for name, array in (own | {"places": self._places(squad)}).items()
            }
        waiting = [
            [name, [index_to_text(rows.index[k : k + 1]) for k in range(len(rows))], rows.to_numpy()]
            for name, rows in self._waiting.items()
        ]
        facts = {
            "names": self.names,
            "squads": squads,
            "layout": self._layout,
            "recipe": _plain(self._recipe),
            "waiting": waiting,
            "notes": self.notes,
        }
        write_packed(path, FILE_FORMAT, Packed(facts, arrays))

    @classmethod
    def __unpack__(cls, packed: Packed, model: object) -> Self:
        facts, squads, parts = packed.facts, [], dict[str, dict[str, Any]]()
        names = _index(map(_name, facts["names"]))
        for key, array in packed.arrays.items():
            parts.setdefault(key.partition(".")[0], {})[key.partition(".")[2]] = array
        for k, (kind, last, own) in enumerate(facts["squads"]):
            members = names[parts[str(k)].pop("places")].tolist()
            squads.append(
                Squad.known[kind].unpack(members, index_from_text(last), Packed(own, parts[str(k)]), model)
            )
        fleet = cls(squads, names, packed.arrays["health"], Layout(*facts["layout"]), facts["recipe"])
        fleet.notes = facts["notes"]
        for name, labels, table in facts["waiting"]:
            dates = pd.Index([index_from_text(label)[0] for label in labels])
            fleet._waiting[_name(name)] = pd.DataFrame(table, dates, ["", *fleet.regressors])
        return fleet
