"""The command."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssfilters as ssf
from ssfilters.cli import main
from ssfilters.named import FILTERS

MACRO = list(ssf.datasets.load("us_macro"))


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["ssfilters", *map(str, arguments)])
        monkeypatch.setattr("warnings.showwarning", None)
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, capsys.readouterr().out

    return run


def test_a_dataset_gets_a_summary_and_a_dated_forecast(command):
    code, text = command("fit", "us_unemployment", "--forecast", 2)
    assert code == 0
    assert "κ = 1.58" in text
    assert text.splitlines()[-1].startswith("2010-01-01")


def test_a_file_gives_json(command, tmp_path):
    ssf.datasets.load("nile").to_csv(tmp_path / "nile.csv")
    found = json.loads(command("fit", tmp_path / "nile.csv", "--json", "--forecast", 1)[1])
    assert (found["nobs"], found["converged"], found["params"]["kappa"]) == (100, True, 1)
    assert found["forecast"][0]["date"] == "1971-01-01"
    assert_allclose([found["llf"], found["forecast"][0]["mean"]], [-633.4646, 798.37], atol=5e-3)


@pytest.mark.parametrize(
    ("model", "last"),
    [("trend", "sigma2.trend"), ("seasonal", "sigma2.seasonal"), ("arima:0,1,1:0,1,1", "sigma2")],
)
def test_models_by_name(command, model, last):
    found = json.loads(
        command("fit", "air_passengers", "--log", "--model", model, "--filter", "kalman", "--json")[1]
    )
    assert list(found["params"])[-1] == last
    assert found["converged"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["nowhere.csv"], "neither a file nor"),
        (["us_macro"], "--column"),
        (["nile", "--model", "cubic"], "no model 'cubic'"),
        (["nile", "--model", "seasonal"], "no season"),
        (["us_inflation", "--log"], "positive"),
        (["nile", "--set", "speed=2"], "one of the names kappa"),
        (["nile", "--set", "kappa"], "NAME=VALUE"),
        (["nile", "--set", "kappa=3"], "between 0 and 2"),
        (["nile", "--set", "kappa=high"], "takes a number"),
        (["nile", "--filter", "conditional"], "diffuse start"),
    ],
)
def test_errors_are_one_line(command, arguments, cause):
    message = command("fit", *arguments)[0]
    assert cause in message
    assert "\n" not in message


def test_set_passes_arguments_to_the_filter(command):
    found = json.loads(command("fit", "nile", "--set", "kappa=0.7", "--set", "per_state=False", "--json")[1])
    expected = ssf.GainScaled(UnobservedComponents(ssf.datasets.load("nile"), "llevel"), 0.7).fit()
    assert found["params"] == pytest.approx(expected.params.to_dict())
    assert "kappa" not in found["params"]


def test_the_conditional_filter_is_close_to_kalman_on_a_linear_model(command):
    flags = "fit", "us_inflation", "--model", "arima:1,0,0", "--json", "--forecast", 1
    kalman = json.loads(command(*flags, "--filter", "kalman")[1])
    found = json.loads(command(*flags, "--filter", "conditional", "--set", "kappa=1")[1])
    assert abs(found["llf"] - kalman["llf"]) < 3
    assert_allclose(found["forecast"][0]["mean"], kalman["forecast"][0]["mean"], rtol=0.1)


@pytest.mark.slow
def test_bayes_adds_a_posterior(command):
    found = json.loads(command("fit", "us_unemployment", "--bayes", "--json", "--forecast", 2)[1])
    assert 1.4 < found["posterior"]["kappa"]["2.5%"] < found["posterior"]["kappa"]["97.5%"] < 2
    assert found["forecast"][1]["lower"] < 9.6 < found["forecast"][1]["upper"]


def test_update_takes_each_row_once(command, tmp_path):
    nile, data, state = ssf.datasets.load("nile"), tmp_path / "nile.csv", tmp_path / "state"
    nile[:90].to_csv(data)
    fit = json.loads(command("fit", data, "--filter", "kalman", "--save", state, "--json")[1])
    nile.to_csv(data)
    first, again = (json.loads(command("update", state, data, "--json")[1]) for _ in range(2))
    assert (first["added"], again["added"], again["forecast"]) == (10, 0, first["forecast"])
    model = UnobservedComponents(nile, "llevel", use_exact_diffuse=True)
    assert_allclose(first["forecast"][0]["mean"], model.filter(list(fit["params"].values())).forecast())


@pytest.mark.parametrize("verb", ["fit", "auto"])
def test_a_name_stays_text_in_the_report_and_the_table(command, tmp_path, verb):
    name, page, table = "=<script>$x^$", tmp_path / "report.html", tmp_path / "out.csv"
    ssf.datasets.load("nile").rename(name).to_csv(tmp_path / "nile.csv")
    assert command(verb, tmp_path / "nile.csv", "--report", page, "--output", table)[0] == 0
    assert "<script>" not in page.read_text()
    assert "=&lt;script&gt;" in page.read_text()
    assert table.read_text().splitlines()[1].startswith(f"'{name},1971-01-01,")


@pytest.mark.parametrize("verb", ["fit", "auto"])
@pytest.mark.parametrize(("dates", "judged"), [(7, False), (60, True)])
def test_the_report_judges_the_filter_if_the_data_suffice(command, tmp_path, verb, dates, judged):
    ssf.datasets.load("nile")[:dates].to_csv(tmp_path / "nile.csv")
    assert command(verb, tmp_path / "nile.csv", "--report", tmp_path / "report.html")[0] == 0
    page = (tmp_path / "report.html").read_text()
    assert ("Tuning and gain" in page, "too few to judge" in page) == (judged, not judged)


@pytest.mark.parametrize("name", FILTERS)
def test_every_named_filter_takes_regressors(command, name):
    arguments = "us_macro", "--column", MACRO[0], "--exog", MACRO[1], "--filter", name, "--json"
    code, text = command("fit", *arguments)
    assert code == 0
    assert json.loads(text)["llf"] < 0


def test_compare_and_many(command):
    table = json.loads(command("compare", "us_unemployment", "--json")[1])
    assert table["scaled"]["rmse"] < table["kalman"]["rmse"]
    table = json.loads(command("compare", "us_gdp", "--filter", "auto", "--start", "2000", "--json")[1])
    assert table["auto"]["mase"] < table["kalman"]["mase"]
    assert f"{len(MACRO)} series were fitted" in command("many", "us_macro", "--model", "auto")[1]


def test_a_wrong_flag_is_one_line(command):
    assert "--colum" in command("fit", "nile", "--colum", "y")[0]


def test_future_regressors_come_from_the_last_rows(command, tmp_path):
    frame, data, state = ssf.datasets.load("us_macro")[MACRO[:2]], tmp_path / "data.csv", tmp_path / "state"
    flags = "--exog", MACRO[1], "--filter", "kalman", "--save", state, "--json"
    frame[:-9].to_csv(data)
    assert "future regressors" in command("fit", data, *flags, "--forecast", 2)[0]
    params = list(json.loads(command("fit", data, *flags)[1])["params"].values())
    frame.iloc[-2:, 0] = None
    frame.to_csv(data)
    found = json.loads(command("update", state, data, "--forecast", 2, "--json")[1])["forecast"]
    model = UnobservedComponents(
        frame.iloc[:-2, 0], "llevel", exog=frame.iloc[:-2, 1], use_exact_diffuse=True
    )
    assert_allclose([row["mean"] for row in found], model.filter(params).forecast(2, exog=frame.iloc[-2:, 1]))


def test_many_runs_on_a_scheduler(command):
    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert command("many", "us_macro", "--scheduler", cluster.scheduler_address) == command(
            "many", "us_macro"
        )


def test_the_bare_command_prints_its_help(command):
    code, text = command()
    assert (code, text[:6]) == (0, "Usage:")


def test_auto_takes_regressors_and_holidays_and_goes_on_from_its_file(command, tmp_path):
    rng, days = np.random.default_rng(0), pd.date_range("2022-10-01", periods=130, name="date")
    x = pd.DataFrame({"price": rng.normal(10, 1, 130)}, days)
    y = (100 - 4 * x["price"] + 5 * (days.day_of_week == 5) + rng.normal(size=130)).rename("sales")
    for name, known in (("old", 120), ("new", 125)):
        x.assign(sales=y[:known]).to_csv(tmp_path / f"{name}.csv")
    flags = "--forecast", 5, "--alpha", 0.2, "--json"
    chosen = (
        "--exog",
        "price",
        "--holidays",
        "US",
        "--period",
        "7",
        "--horizon",
        5,
        "--save",
        tmp_path / "state",
    )
    first = json.loads(command("auto", tmp_path / "old.csv", *chosen, *flags)[1])["forecast"]
    second = json.loads(command("update", tmp_path / "state", tmp_path / "new.csv", *flags)[1])["forecast"]
    expected = ssf.auto(y[:120], 7, horizon=5, exog=x, holidays="US")
    assert_allclose([row["upper"] for row in first], expected.get_forecast(5).conf_int(0.2)["upper"])
    online = expected.online()
    for t in range(120, 125):
        online.update(y.iloc[t], x.iloc[t])
    assert_allclose([row["upper"] for row in second], online.get_forecast(5, x[125:], 0.2)["mean_ci_upper"])


@pytest.mark.slow
def test_fit_takes_a_horizon_and_many_a_backtest(command):
    flags = "--model", "structural", "--filter", "constant", "--criterion", "innovation", "--horizon", 6
    found = json.loads(command("fit", "air_passengers", "--log", *flags, "--json")[1])["params"]
    model = ssf.StructuralModel(np.log(ssf.datasets.load("air_passengers")), "damped", 12, 1)
    assert_allclose([*found.values()], ssf.ConstantGain(model).fit(criterion="innovation", horizon=6).params)
    assert (
        "2 origins. The intervals aim at 80%"
        in command("many", "us_macro", "--backtest", 2, "--alpha", 0.2)[1]
    )
