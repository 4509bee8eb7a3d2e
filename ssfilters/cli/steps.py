"""The steps that several subcommands share."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ssfilters.evaluation.panels import split_regressors
from ssfilters.io.dates import date_text
from ssfilters.io.saved import locked

if TYPE_CHECKING:
    from ssfilters.core.online import Online
    from ssfilters.evaluation.nightly import Fleet


def future_regressors(regressors: pd.DataFrame, last: object, steps: int) -> pd.DataFrame | None:
    """Return the regressors of the rows after the last observation."""
    if not (steps and regressors.shape[1]):
        return None
    later = regressors[regressors.index > last].iloc[:steps]
    if len(later.dropna()) < steps:
        raise ValueError(
            f"A forecast needs future regressors. Add {steps} row(s) after {date_text(last)} with them, and "
            "no value of the series. Or pass --forecast 0."
        )
    return later


def checked_regressors(
    series: pd.Series, regressors: pd.DataFrame, steps: int, save: Path | None
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """Return any regressors of the sample and of the forecast."""
    if save and isinstance(series.index, pd.DatetimeIndex) and series.index.freq is None:
        raise ValueError("--save needs evenly spaced dates, by which update can count the steps to new rows.")
    return split_regressors(regressors, series, steps) if regressors.shape[1] else (None, None)


def save_state(online: "Online | Fleet", path: Path, notes: dict[str, object]) -> None:
    """Save a filter with what `update` must know of its file."""
    online.notes.update(notes)
    with locked(path):
        online.save(path)


def dask_client(scheduler: str | None) -> Any:
    """Return a context that holds the scheduler's client, or None."""
    if not scheduler:
        return contextlib.nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask. Install the package with its dask extra.") from None
    return Client(scheduler)


def parse_periods(text: str | None) -> list[float] | None:
    """Read --period."""
    try:
        return None if text is None else [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"--period takes numbers, such as 12 or 24,168, not {text!r}.") from None
