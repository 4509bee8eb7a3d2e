"""The flags that several subcommands share, and those that say how to read a file."""

import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option

# The help imports none of the tables that these lists describe. A test holds them together.
MODELS = (
    "level, trend, seasonal, seasonal:PERIOD, structural, structural:PERIOD,PERIOD, arima:p,d,q or "
    "arima:p,d,q:P,D,Q,PERIOD"
)
FILTERS = (
    "scaled, kalman, robust, constant, adaptive, regularized, lyapunov, suboptimal, score, reduced, "
    "switching, volatility, particle, counts, poisson, negative_binomial, binomial"
)
CRITERIA = "likelihood, innovation, matching, whiteness"
DATE_COUNTS = "unix, unix-ms, unix-us, unix-ns, excel, decimal-year"


def _ending(form: str, pattern: str) -> Callable[[Path | None], Path | None]:
    """Return the check that a file's name has no ending, or one that fits the format."""

    def check(path: Path | None) -> Path | None:
        if path and re.match(r"\.[a-z]", path.suffix.lower()) and not re.search(pattern, path.name.lower()):
            raise BadParameter(f"It writes {form}, not {path.suffix}. Name the file so.")
        return path

    return check


_AS_CSV = _ending(".csv", r"\.(csv|txt|dat)(\.(gz|bz2|xz|zip))?$")
_AS_HTML = _ending(".html", r"\.html?$")
Column = Annotated[str | None, Option(help="The column to use, if there are several.")]
Model = Annotated[str, Option(help=f"{MODELS}.")]
FilterName = Annotated[
    str,
    Option("--filter", help=f"{FILTERS}, conditional (for fit), or module:Class."),
]
Steps = Annotated[int, Option("--forecast", min=0, max=100_000, help="How many steps to forecast.")]
Log = Annotated[bool, Option("--log", help="Fit and forecast the series' logarithm.")]
EstimationError = Annotated[bool, Option(help="Whether the intervals include the estimates' error.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Output = Annotated[Path | None, Option(help="Write the forecast to this CSV file.", callback=_AS_CSV)]
Report = Annotated[Path | None, Option(help="Write a report to this HTML file.", callback=_AS_HTML)]
Save = Annotated[Path | None, Option(help="Write the filter's state to this file, for update.")]
Exog = Annotated[list[str] | None, Option(help="A column to regress on. Repeat it for more.")]
Alpha = Annotated[float, Option(min=1e-6, max=0.999, help="The share that the intervals leave out.")]
Horizon = Annotated[int | None, Option(min=1, help="Fit for the forecasts up to so many steps ahead.")]
Period = Annotated[
    str | None,
    Option(help="The seasons' lengths, such as 12 or 24,168. By default they come from the dates."),
]
Holidays = Annotated[
    str | None, Option(help="A country or region whose holidays count, such as US or AU-VIC.")
]
Source = Annotated[
    str, Argument(metavar="FILE_OR_DATASET", help="A text, Excel or Parquet file, or a dataset's name.")
]


def _text(about: str, metavar: str | None = None) -> Any:
    return Annotated[str | None, Option(help=about, metavar=metavar)]


_FLAGS = {
    "date_column": _text("The column of dates, or several such as year,month, or none.", "NAMES"),
    "date_format": _text(f"The dates' form, such as %d/%m/%Y, or one of {DATE_COUNTS}.", "FORMAT"),
    "dayfirst": Annotated[bool | None, Option("--dayfirst/--monthfirst", help="How to read 01/02/2024.")],
    "frequency": _text("year, quarter, month, week, day, business-day, or a length such as 15min."),
    "timezone": _text("The times' zone, such as Europe/Paris.", "ZONE"),
    "duplicates": _text("first, last, mean or sum, for a date with several values."),
    "by": _text("The columns that tell the series of a long table apart.", "NAMES"),
    "missing": Annotated[list[str] | None, Option(help="A mark of a missing value. Repeat it for more.")],
    "real": Annotated[list[str] | None, Option(help="A value that only looks like such a mark.")],
    "decimal": _text("The decimal mark: . or ,"),
    "separator": _text("The sign between the cells, or tab, space or none."),
    "encoding": _text("The text's encoding, such as cp1250."),
    "header": Annotated[int | None, Option(min=0, help="The header's line, from 1. 0 if there is none.")],
    "skip": _text("The lines to leave out, such as 1-3,7,40-", "LINES"),
    "sheet": _text("The workbook's sheet, or the file in a zip file."),
}


def reads_table(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the file argument and the flags for reading it, in place of its `table`."""
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    source = inspect.Parameter("source", kind, annotation=Source)
    own = [source if p.name == "table" else p for p in inspect.signature(command).parameters.values()]
    flags = [inspect.Parameter(name, kind, default=None, annotation=about) for name, about in _FLAGS.items()]

    @functools.wraps(command)
    def run(source: str, **given: Any) -> None:
        from ssfilters.cli.inputs import open_table
        from ssfilters.io.reader.options import Options

        options = Options(given.get("column"), **{name: given.pop(name) for name in _FLAGS})
        command(table=open_table(source, options, given.get("as_json", False)), **given)

    run.__dict__["__signature__"] = inspect.Signature([*own, *flags])
    run.__annotations__ = {p.name: p.annotation for p in [*own, *flags]}
    return run
