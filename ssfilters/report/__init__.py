"""One self-contained HTML page about a fit."""

import base64
import io
from collections.abc import Callable
from importlib import resources
from typing import Any

import pandas as pd

from ssfilters.io.dates import date_text
from ssfilters.plots.series import plot_prediction
from ssfilters.statespace.results.summary import findings, parameter_rows


def _picture(draw: Callable[[], Any]) -> str:
    from matplotlib import pyplot

    figure, file = draw(), io.BytesIO()
    # Narrower than on a screen, so that the labels can still be read on a phone.
    figure.set_size_inches(7, 0.8 * figure.get_figheight())
    figure.savefig(file, format="png", dpi=160)
    pyplot.close(figure)
    return base64.b64encode(file.getvalue()).decode()


def _tuning_figure(tuning: Any) -> Any:
    """The page gives the verdict as text, and on a phone the panels must lie one under the other."""
    figure = tuning.plot(columns=1)
    figure.suptitle("")
    return figure


def render_report(results: Any, series: pd.Series, forecast: pd.DataFrame | None) -> str:
    """Return the page for a filter's results or for `auto`'s. All text in it is escaped."""
    from jinja2 import Environment, StrictUndefined

    name, index, figures, rows = series.name, series.index, [], []
    if forecast is not None:
        recent = series.iloc[-max(60, 6 * len(forecast)) :]
        figures.append(("Forecast", _picture(lambda: plot_prediction(recent, forecast, 0.95, True))))
        rows = [
            [date_text(date), *map("{:.6g}".format, row)]
            for date, row in forecast.iloc[:, [0, 2, 3]].iterrows()
        ]
    if automatic := hasattr(results, "reasons"):
        notes, members = results.reasons, results.members[["weight", "kappa", "rate", "noise", "level"]]
        estimates = [
            ["structure", *members.columns],
            *([label, *map("{:.3g}".format, row)] for label, row in members.iterrows()),
        ]
    else:
        notes = findings(results)
        estimates = [
            ["", "estimate", "std. error", "2.5%", "97.5%"],
            *([label, *row[:2], *row[4:]] for label, row in parameter_rows(results, 0.05)),
        ]
    figures.append(("Fit", _picture(results.plot_fit)))
    try:
        tuning = results.tuning()
    except ValueError as too_few:
        notes = [*notes, str(too_few)]
    else:
        notes = [*notes, " ".join(tuning.summary().split())]
        if automatic and tuning.findings:
            notes.append("auto has no such settings. To act on this, choose a model with ssfilters fit.")
        figures.append(("Tuning and gain", _picture(lambda: _tuning_figure(tuning))))
    tables = [
        ("Estimates", estimates),
        *[("Forecast, with 95% intervals", [["date", "forecast", "lower", "upper"], *rows])] * bool(rows),
    ]
    template = Environment(autoescape=True, undefined=StrictUndefined).from_string(
        (resources.files(__name__) / "page.html").read_text("utf-8")
    )
    span = f"{len(index)} dates, from {date_text(index[0])} to {date_text(index[-1])}"
    return template.render(name=name, span=span, notes=notes, tables=tables, figures=figures)
