"""The subcommands and their flags. Each imports what it needs when it runs, so that --help is quick."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option, Typer

from ssfilters.cli import flags
from ssfilters.cli.flags import reads_table
from ssfilters.io import datasets

if TYPE_CHECKING:
    from ssfilters.cli.inputs import Table

app = Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_USUAL_STEPS = 8
_Exposure = Annotated[str | None, Option(help="For counts, the column that they are in proportion to.")]
_Trials = Annotated[str | None, Option(help="For --filter binomial, the column of trials.")]


_Scheduler = Annotated[str | None, Option(help="The address of a Dask scheduler to run on.")]


@app.callback()
def _about() -> None:
    """State-space filters that stay accurate when the model is wrong."""


@app.command()
@reads_table
def fit(
    context: Context,
    table: "Table",
    column: flags.Column = None,
    model: flags.Model = "level",
    equations: Annotated[
        Path | None, Option(help="A file of equations, in place of --model, --column and --exog.")
    ] = None,
    filter_name: flags.FilterName = "scaled",
    settings: Annotated[
        list[str] | None,
        Option("--set", help="An argument of the filter, such as kappa=1.2. Repeat it for more."),
    ] = None,
    criterion: Annotated[str, Option(help=f"{flags.CRITERIA}.")] = "likelihood",
    horizon: flags.Horizon = None,
    exog: flags.Exog = None,
    exposure: _Exposure = None,
    trials: _Trials = None,
    steps: flags.Steps = 0,
    alpha: flags.Alpha = 0.05,
    estimation_error: flags.EstimationError = True,
    log: flags.Log = False,
    bayes: Annotated[bool, Option("--bayes", help="Sample the posterior too, and forecast from it.")] = False,
    seed: Annotated[int, Option(min=0, help="The seed for --bayes.")] = 0,
    as_json: flags.Json = False,
    output: flags.Output = None,
    report: flags.Report = None,
    save: flags.Save = None,
) -> None:
    """Fit a filter to a series, and print its summary and forecast.

    With --equations the filter is by default kalman.
    """
    import numpy as np
    import pandas as pd

    from ssfilters.bayes.diagnosis import diagnose
    from ssfilters.cli.choices import chosen_filter
    from ssfilters.cli.equations import read_model
    from ssfilters.cli.files import check_targets, finish, numbers
    from ssfilters.cli.steps import checked_regressors, save_state
    from ssfilters.cli.updates import fit_notes
    from ssfilters.equations.model import Equations
    from ssfilters.evaluation.panels import SizeColumn
    from ssfilters.io.dates import date_text
    from ssfilters.models.named import named_model
    from ssfilters.report import render_report

    check_targets(table.source, output, report, save)
    # Equations hold exactly under Kalman's gain alone.
    origin = context.get_parameter_source("filter_name")
    if equations and origin and origin.name == "DEFAULT":
        filter_name = "kalman"
    build = chosen_filter(filter_name, settings or [])
    sized = SizeColumn.of(exposure, trials, filter_name)
    if equations:
        check_targets(str(equations), output, report, save)
        if column or exog or model != "level":
            raise ValueError(
                "The equations name the model and its columns, so leave --model, --column and --exog out."
            )
        text, observed, regressors = read_model(equations, table, log, sized.columns)
        if observed.shape[1] > 1 and (save or report):
            raise ValueError("--save and --report take equations of one series. For several, use Python.")
    else:
        regressors = table.regressors([*(exog or []), *sized.columns])
        observed = table.series(column, log, regressors).to_frame()
    series = observed.iloc[:, 0]
    steps = steps or _USUAL_STEPS * bool(output or (report and not regressors.shape[1]))
    # Equations judge a regressor's gaps themselves.
    known, future = checked_regressors(series * np.nan if equations else series, regressors, steps, save)
    (known, sizes), (future, later) = sized.split(known), sized.split(future)
    # The triggers watch coefficients, which must then be states.
    in_state = filter_name.lower() in ("score", "suboptimal")
    if equations:
        filter_ = build(
            Equations(text, observed.join(regressors[[] if known is None else list(known)])), **sizes
        )
    else:
        filter_ = build(named_model(model, series, known, in_state), **sizes)
    results = filter_.fit(
        criterion=criterion.lower(), horizon=horizon or 1, estimation_error=estimation_error
    )
    facts: dict[str, object] = {"params": numbers(results.params), "bse": numbers(results.bse)}
    facts |= {
        name: getattr(results, name) for name in ("llf", "aic", "nobs", "converged", "kappa_identified")
    }
    text = str(results.summary())
    frame = None
    if steps:
        ahead = results.get_forecast(steps, exog=future, **later)
        frame = pd.concat({name: ahead.summary_frame(i, alpha) for i, name in enumerate(observed)}, axis=1)
        frame = frame if observed.shape[1] > 1 else frame[series.name]
    if hasattr(results, "alarms"):
        facts["alarms"] = results.alarms.assign(date=results.alarms["date"].map(date_text)).to_dict("records")
        text += f"\n\nAlarms:\n{results.alarms.to_string(index=False)}" * bool(facts["alarms"])
    if hasattr(results, "outliers"):
        facts["outliers"] = results.outliers.rename(index=date_text).reset_index().to_dict("records")
        facts["volatility"] = numbers(results.volatility.rename(index=date_text))
    if hasattr(results, "volatilities"):
        for key, bands in (("volatilities", results.volatilities()), ("gains", results.gains())):
            means = bands.xs("mean", axis=1, level=1).rename(index=date_text)
            facts[key] = {name: numbers(means[name]) for name in means}
    if hasattr(results, "regime_probabilities"):
        chances = {
            which: results.regime_probabilities(which).rename(index=date_text)
            for which in ("smoothed", "filtered")
        }
        facts["regime_probabilities"] = {
            which: [numbers(part[j]) for j in part] for which, part in chances.items()
        }
        text += f"\n\nThe likeliest regime:\n{results.regime_spells().to_string(index=False)}"
    if bayes:
        diagnosis = diagnose(samples := filter_.sample(seed=seed))
        text += f"\n\nPriors:\n{samples.posterior.attrs['priors']}\n\nPosterior:\n{diagnosis.summary()}"
        facts["posterior"] = {name: numbers(row) for name, row in diagnosis.table.iterrows()}
        facts["sampling_problems"] = diagnosis.problems
        if steps:
            frame = filter_.posterior_forecast(samples, steps, alpha=alpha, seed=seed, exog=future, **later)
    if save:
        notes = fit_notes(table, series, regressors, log) | {"sized": sized, "equations": bool(equations)}
        save_state(results.online(), save, notes)
    if report:
        shown = series.rename(f"log {series.name}") if log else series
        report.write_text(render_report(results, shown, frame, alpha), encoding="utf-8")
    finish(text, facts, frame, series.name, as_json, output, alpha)


@app.command()
@reads_table
def auto(
    table: "Table",
    column: flags.Column = None,
    period: flags.Period = None,
    horizon: flags.Horizon = None,
    exog: flags.Exog = None,
    holidays: flags.Holidays = None,
    steps: flags.Steps = _USUAL_STEPS,
    alpha: flags.Alpha = 0.05,
    as_json: flags.Json = False,
    output: flags.Output = None,
    report: flags.Report = None,
    save: flags.Save = None,
) -> None:
    """Forecast a series with no choices to make, and say what was chosen."""
    from ssfilters.cli.files import check_targets, finish, numbers
    from ssfilters.cli.steps import checked_regressors, parse_periods, save_state
    from ssfilters.cli.updates import fit_notes
    from ssfilters.forecasting import choice
    from ssfilters.report import render_report

    check_targets(table.source, output, report, save)
    regressors = table.regressors(exog or [])
    series = table.series(column, besides=regressors)
    known, future = checked_regressors(series, regressors, steps, save)
    results = choice.auto(series, parse_periods(period), horizon=horizon, exog=known, holidays=holidays)
    frame = results.get_forecast(steps, future).summary_frame(alpha=alpha) if steps else None
    if save:
        save_state(results.online(), save, fit_notes(table, series, regressors, False))
    if report:
        report.write_text(render_report(results, series, frame, alpha), encoding="utf-8")
    facts = {name: getattr(results, name) for name in ("log_share", "period", "periods", "reasons")}
    facts["members"] = {name: numbers(row) for name, row in results.members.iterrows()}
    finish(results.summary(), facts, frame, series.name, as_json, output, alpha)


@app.command()
@reads_table
def compare(
    table: "Table",
    column: flags.Column = None,
    model: flags.Model = "level",
    filters: Annotated[
        list[str] | None,
        Option("--filter", help="A filter, or auto, to set against Kalman's. Repeat it for more."),
    ] = None,
    start: Annotated[
        str | None, Option(help="The first date to forecast. By default the middle one.")
    ] = None,
    horizon: Annotated[int, Option(min=1, help="How far each forecast reaches.")] = 1,
    refit: Annotated[int, Option(min=0, help="Fit anew at every so many origins.")] = 0,
    estimation_error: flags.EstimationError = True,
    log: flags.Log = False,
    as_json: flags.Json = False,
) -> None:
    """Backtest filters against the Kalman filter."""
    import pandas as pd

    from ssfilters.evaluation import comparison
    from ssfilters.forecasting import choice
    from ssfilters.models.named import named_model
    from ssfilters.named import named_filter

    series = table.series(column, log)
    built, first = named_model(model, series), None
    if start is not None:
        date = pd.Timestamp(start) if isinstance(series.index, pd.DatetimeIndex) else int(start)
        first = int(series.index.searchsorted(date))
    named = {
        name: choice.auto(series) if name.lower() == "auto" else named_filter(name)(built)
        for name in ["kalman", *(filters or ["scaled", "adaptive", "robust"])]
    }
    found = comparison.compare(named, first, horizon, refit=refit, estimation_error=estimation_error)
    print(found.table.to_json(orient="index", indent=2) if as_json else found.summary())


@app.command()
@reads_table
def update(
    state: Annotated[Path, Argument(help="A file written by --save. It is replaced.")],
    table: "Table",
    filter_name: Annotated[
        str | None, Option("--filter", help="module:Class, if the rule is your own.")
    ] = None,
    steps: flags.Steps = _USUAL_STEPS,
    as_json: flags.Json = False,
    alpha: flags.Alpha = 0.05,
    output: flags.Output = None,
    force: Annotated[
        bool, Option("--force", help="Take rows with another name, another spacing, or after a long gap.")
    ] = False,
    refit: Annotated[
        bool,
        Option(
            "--refit", help="Of many series, fit anew those that need it. The file must hold their history."
        ),
    ] = False,
    scheduler: _Scheduler = None,
) -> None:
    """Give a saved filter, or many, the rows that it has not seen, and forecast.

    A file without dates must hold all rows.
    """
    from ssfilters.cli.files import check_targets, finish
    from ssfilters.cli.nights import update_fleet
    from ssfilters.cli.steps import dask_client, future_regressors
    from ssfilters.cli.updates import sized_of, take_rows
    from ssfilters.evaluation.nightly import Fleet
    from ssfilters.io.dates import date_text
    from ssfilters.io.saved import locked
    from ssfilters.loading import load
    from ssfilters.named import named_filter

    check_targets(table.source, output)
    check_targets(str(state), output)
    if filter_name:
        named_filter(filter_name)
    if not state.is_file():
        raise ValueError(f"There is no state file {state}. Write one with fit --save.")
    with locked(state):
        if isinstance(online := load(state), Fleet):
            with dask_client(scheduler) as client:
                return update_fleet(online, state, table, refit, force, client, steps, alpha, as_json, output)
        if refit or scheduler:
            raise ValueError("--refit and --scheduler need a file that many --save wrote.")
        new, regressors = take_rows(online, table, force)
        future, sizes = sized_of(online).split(future_regressors(regressors, online.last_date, steps))
        frame = online.get_forecast(steps, future, alpha, **sizes) if steps else None
        online.save(state)
    text = f"{new.count()} new observations were taken, up to {date_text(online.last_date)}."
    text += f" {new.isna().sum()} dates before that had no value." * bool(new.isna().any())
    facts = {"added": int(new.count()), "nobs": online.nobs, "llf": online.llf}
    if hasattr(online, "regime_probabilities"):
        facts["regime_probabilities"] = online.regime_probabilities.tolist()
        text += f" The regimes' probabilities are {online.regime_probabilities.round(3).tolist()}."
    finish(text, facts, frame, new.name, as_json, output, alpha)


@app.command()
@reads_table
def many(
    table: "Table",
    model: Annotated[str, Option(help="As for fit, or auto.")] = "level",
    filter_name: flags.FilterName = "scaled",
    steps: flags.Steps = _USUAL_STEPS,
    exog: flags.Exog = None,
    exposure: _Exposure = None,
    trials: _Trials = None,
    alpha: flags.Alpha = 0.05,
    estimation_error: flags.EstimationError = True,
    horizon: flags.Horizon = None,
    period: flags.Period = None,
    holidays: flags.Holidays = None,
    backtest: Annotated[int, Option(min=0, help="Score so many forecasts of the end of each series.")] = 0,
    pooled: Annotated[bool, Option("--pooled", help="Share κ and Q among the series.")] = False,
    workers: Annotated[
        int | None, Option(min=1, help="Local processes. By default one for each core.")
    ] = None,
    scheduler: _Scheduler = None,
    save: Annotated[Path | None, Option(help="Save all the filters in this file, for update.")] = None,
    output: flags.Output = None,
) -> None:
    """Fit every series in a file."""
    from ssfilters.cli import files
    from ssfilters.cli.files import check_targets
    from ssfilters.cli.steps import dask_client, parse_periods, save_state
    from ssfilters.evaluation.many import fit_many
    from ssfilters.evaluation.panels import SizeColumn

    check_targets(table.source, output, save)
    given = {"period": parse_periods(period), "holidays": holidays, "horizon": horizon}
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if model != "auto" and (period or holidays):
        raise ValueError("--period and --holidays need --model auto.")
    options |= {"criterion": "innovation"} if model != "auto" and horizon else {}
    options |= {} if estimation_error or pooled or model == "auto" else {"estimation_error": False}
    options |= {"exog": list(table.regressors(exog or [])), "alpha": alpha, "backtest": backtest}
    sized = SizeColumn.of(exposure, trials, filter_name)
    options |= {sized.name: table.regressors(list(sized.columns)).columns[0]} if sized.name else {}
    options |= {"forecast": steps, "workers": workers, "pooled": pooled, "online": save is not None}
    with dask_client(scheduler) as client:
        found = fit_many(table.all_series(), model, filter_name, client=client, **options)
    found.errors.update({name: str(fault.error) for name, fault in table.faults.items()})
    if not len(found.table):
        raise ValueError(f"No series could be fitted. {next(iter(found.errors.values()), '')}")
    if output and steps:
        files.write_csv(found.forecasts, output)
    if save:
        save_state(found.online(), save, {"missing": sorted(table.missing), "real": sorted(table.real)})
    print(found.summary())


@app.command()
@reads_table
def read(table: "Table", column: flags.Column = None, as_json: flags.Json = False) -> None:
    """Show how a file is read: its series, its first rows, and all that is left out."""
    from ssfilters.cli.preview import preview

    preview(table, column, as_json)


@app.command("compile")
def compile_code(
    workers: Annotated[int | None, Option(min=1, help="Processes. By default one for each core.")] = None,
) -> None:
    """Compile all the filters now, as for an image or a Dask worker.

    The result serves any machine of the same processor family. NUMBA_CACHE_DIR moves it.
    """
    from ssfilters._numba.pipeline import target_context
    from ssfilters.precompile import compile_all

    folder, family = compile_all(workers), target_context().codegen().magic_tuple()[1]
    print(f"The code for {family} processors is in {folder}")


@app.command("datasets")
def list_datasets() -> None:
    """List the series that ship with the package."""
    for name in datasets.names():
        print(f"{name:18}{datasets.describe(name).splitlines()[0]}")
