"""The command's output."""

import itertools
import json
import math
from collections.abc import Hashable, Mapping
from pathlib import Path

import pandas as pd

from ssfilters.io.dates import date_text

_FORECAST = ["mean", "se", "lower", "upper"]


def numbers(values: pd.Series | Mapping[str, float]) -> dict[str, float | None]:
    """Return figures by name as JSON can hold them."""
    return {name: float(value) if math.isfinite(value) else None for name, value in values.items()}


def _same_file(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    # Windows and macOS would give names that differ in case one file.
    return str(first.resolve()).casefold() == str(second.resolve()).casefold() and (
        first.exists() == second.exists()
    )


def check_targets(source: str, *targets: Path | None) -> None:
    """Refuse, before any work, to write where that would fail or destroy the data or another output."""
    paths = list(filter(None, targets))
    for target in paths:
        is_input = Path(source).exists() and _same_file(target, Path(source))
        if is_input or target.is_dir() or not target.resolve().parent.is_dir():
            raise ValueError(
                f"{target} cannot be written: it is the input, a folder, or in a folder that does not exist."
            )
    for first, second in itertools.combinations(paths, 2):
        if _same_file(first, second):
            raise ValueError(f"{second} is named for two outputs, and one would replace the other.")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table so that a spreadsheet takes no name in it for a formula."""
    frame = table.reset_index()
    frame["date"] = frame["date"].map(date_text)
    names = frame["series"].map(str)
    frame["series"] = names.mask(names.str.match(r"\s*[-=+@]|[\t\r]"), "'" + names)
    frame.to_csv(path, index=False, encoding="utf-8" if all(map(str.isascii, names)) else "utf-8-sig")


def finish(
    text: str,
    facts: Mapping[str, object],
    frame: pd.DataFrame | None,
    name: Hashable,
    as_json: bool,
    output: Path | None,
    alpha: float,
) -> None:
    """Print the findings and any `summary_frame`, as text or as JSON, and write the forecast if asked."""
    frame = pd.DataFrame(columns=_FORECAST) if frame is None else frame
    several = isinstance(frame.columns, pd.MultiIndex)
    parts = {key: frame[key] for key in frame.columns.unique(0)} if several else {name: frame}
    forecast = pd.concat(
        {key: part.set_axis(_FORECAST, axis=1) for key, part in parts.items()}, names=["series", "date"]
    )
    if output:
        write_csv(forecast, output)
    shown = forecast.rename(index=date_text, level=1).rename_axis([None, None])
    if as_json:
        rows = [
            ({"series": key} if several else {}) | {"date": date, **numbers(row)}
            for (key, date), row in shown.iterrows()
        ]
        text = json.dumps({**facts, "forecast": rows}, indent=2)
    elif len(shown):
        text += f"\n\nForecast, with {100 * (1 - alpha):g}% intervals:\n"
        text += (shown if several else shown.droplevel(0)).to_string(float_format="{:.6g}".format)
    print(text)
