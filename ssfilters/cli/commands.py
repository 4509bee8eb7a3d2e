"""The subcommands and their flags."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import typer

from ssfilters.bayes.diagnosis import diagnose
from ssfilters.filters.adaptive import AdaptiveGain
from ssfilters.filters.gain_scaled import GainScaled
from ssfilters.filters.kalman import Kalman
from ssfilters.filters.lyapunov import LyapunovStable
from ssfilters.filters.regularized import Regularized
from ssfilters.io import datasets
from ssfilters.io.dates import date_text
from ssfilters.io.tables import read_csv
from ssfilters.models.named import FORMS, named_model

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)

_FILTERS: dict[str, Any] = {
    "scaled": GainScaled,
    "kalman": Kalman,
    "adaptive": AdaptiveGain,
    "regularized": Regularized,
    "lyapunov": LyapunovStable,
}


@app.callback()
def _about() -> None:
    """State-space filters that stay accurate when the model is wrong."""


def _series(source: str, column: str | None, log: bool) -> pd.Series:
    if Path(source).is_file():
        frame = read_csv(Path(source))
    elif source in datasets.names():
        frame = pd.DataFrame(datasets.load(source))
    else:
        raise ValueError(
            f"{source!r} is neither a file nor one of the datasets: {', '.join(datasets.names())}."
        )
    if column not in frame and (column is not None or frame.shape[1] > 1):
        raise ValueError(f"Choose a column of {source} with --column: {', '.join(frame.columns)}.")
    series = frame[column or frame.columns[0]]
    if log and (series <= 0).any():
        raise ValueError(f"--log needs positive values, but {series.name!r} has {series.min():g}.")
    return np.log(series) if log else series


def _numbers(values: Any) -> dict[str, float | None]:
    return {name: float(value) if math.isfinite(value) else None for name, value in values.items()}


@app.command()
def fit(
    source: Annotated[
        str, typer.Argument(metavar="FILE_OR_DATASET", help="A CSV file, or a dataset's name.")
    ],
    column: Annotated[str | None, typer.Option(help="The column to fit, if there are several.")] = None,
    model: Annotated[str, typer.Option(help=f"{FORMS}.")] = "level",
    filter_name: Annotated[str, typer.Option("--filter", help=", ".join(_FILTERS) + ".")] = "scaled",
    forecast: Annotated[int, typer.Option(min=0, help="How many steps to forecast.")] = 0,
    log: Annotated[bool, typer.Option("--log", help="Fit and forecast the series' logarithm.")] = False,
    bayes: Annotated[
        bool, typer.Option("--bayes", help="Sample the posterior too, and forecast from it.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="The seed for --bayes.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Fit a filter to a series, and print its summary and forecast."""
    if filter_name not in _FILTERS:
        raise ValueError(f"There is no filter {filter_name!r}. Use one of: {', '.join(_FILTERS)}.")
    filter_ = _FILTERS[filter_name](named_model(model, _series(source, column, log)))
    results = filter_.fit()
    facts = {
        "params": _numbers(results.params),
        "bse": _numbers(results.bse),
        "llf": results.llf,
        "aic": results.aic,
    }
    facts |= {
        "nobs": results.nobs,
        "converged": results.converged,
        "kappa_identified": results.kappa_identified,
    }
    text, table = str(results.summary()), pd.DataFrame(columns=["mean", "se", "lower", "upper"])
    if bayes:
        samples = filter_.sample(seed=seed)
        diagnosis = diagnose(samples)
        text += f"\n\nPriors:\n{samples.posterior.attrs['priors']}\n\nPosterior:\n{diagnosis.summary()}"
        facts["posterior"] = {name: _numbers(row) for name, row in diagnosis.table.iterrows()}
        facts["sampling_problems"] = diagnosis.problems
    if forecast:
        frame = (
            filter_.posterior_forecast(samples, forecast, seed=seed)
            if bayes
            else results.get_forecast(forecast).summary_frame()
        )
        table = frame.set_axis(table.columns, axis=1).rename(index=date_text)
        kind = "Posterior forecast" if bayes else "Forecast"
        text += f"\n\n{kind}, with 95% intervals:\n{table.to_string(float_format='{:.6g}'.format)}"
    facts["forecast"] = [{"date": date, **_numbers(row)} for date, row in table.iterrows()]
    print(json.dumps(facts, indent=2) if as_json else text)


@app.command("datasets")
def list_datasets() -> None:
    """List the series that ship with the package."""
    for name in datasets.names():
        print(f"{name:18}{datasets.describe(name).splitlines()[0]}")
