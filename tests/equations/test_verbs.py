"""New data, forecasts and reports of equations with lags of their regressors and series."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import ssfilters as ssf
from benchmarks import written

MACRO = written.macro().iloc[100:]
TEXTS = {
    "lags in a series": "inflation = level + a*log(unemployment[-2]) + b*r + shock\n"
    "level = level[-1] + shock",
    "a driven state": "inflation = a*inflation[-1] + b*mean(r, 3) + level + shock\nlevel = level[-1] + shock",
    "a dated transition": "inflation = a*inflation[-1] + beta*r + shock(b*unemployment)\n"
    "beta = beta[-1] + shock",
    "nonlinear": "inflation = phi*inflation[-1] + a*r + b*r[-1] + shock\n"
    "phi = phi[-1] + shock(0.05)\nhalf = phi*r",
}


@pytest.fixture(params=TEXTS)
def model(request):
    return ssf.Equations(TEXTS[request.param], MACRO, "a b")


@pytest.mark.parametrize("kind", [ssf.Kalman, lambda model: ssf.Robust(model, 0.1, 3, 0.3, 0.05, 0.9)])
def test_new_data_give_what_one_run_gives_by_every_route(model, kind, tmp_path):
    params, regressors = model.start_params, list(model.exog_names)
    start = {"initial": {"inflation": (3, 9), "phi": (0.5, 1)}} if "phi" in model.state_names else {}
    whole, early = (
        kind(model.clone(data, **start)).filter(params) for data in (MACRO.iloc[:-3], MACRO.iloc[:-8])
    )
    new, future = MACRO.iloc[-8:-3], MACRO[regressors].iloc[-3:]
    extended, online = early.extend(new.iloc[:1]).extend(new.iloc[1:]), early.online()
    for date, row in new.iterrows():
        online.update(row["inflation"], exog=row[regressors])
        online.save(path := tmp_path / f"{date}.npz")
        online = ssf.load(path)
    assert online.llf == pytest.approx(whole.llf, abs=1e-8)
    assert early.append(new).llf == pytest.approx(whole.llf, abs=1e-8)
    expected = whole.get_forecast(3, exog=future).summary_frame()
    np.testing.assert_allclose(extended.get_forecast(3, exog=future).summary_frame(), expected, rtol=1e-7)
    np.testing.assert_allclose(online.get_forecast(3, future), expected, rtol=1e-7)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(whole)).forecast(3, exog=future), expected["mean"])


def test_a_forecast_is_the_prediction_of_missing_dates(model):
    params, future = model.start_params, MACRO[model.exog_names].iloc[-4:]
    early = model.clone(MACRO.iloc[:-4]).filter(params)
    blank = early.append(MACRO.iloc[-4:].assign(inflation=np.nan))
    steps = 1 if "phi" in model.state_names else 4
    expected = blank.get_prediction(len(MACRO) - 4).summary_frame().iloc[:steps]
    np.testing.assert_allclose(
        early.get_forecast(4, exog=future).summary_frame().iloc[:steps], expected, rtol=1e-8
    )
    across = (early.predict(-2, len(MACRO) - 1, dynamic=True, exog=future), blank.predict(-6, dynamic=True))
    np.testing.assert_allclose(*across, rtol=1e-8)


def test_an_identity_holds_at_every_date_and_has_a_band():
    results = ssf.Equations(written.NATURAL_RATE + "stance = r - rstar", MACRO).smooth(
        written.NaturalRate.start_params
    )
    states, names = results.states.smoothed, results.model.state_names
    np.testing.assert_allclose(states["stance"], MACRO["r"] - 4 * states["g"] - states["z"], atol=1e-8)
    weights, j = np.isin(names, "g") * 4 + np.isin(names, "z"), names.index("rstar")
    covs = results.smoothed_state_cov
    np.testing.assert_allclose(covs[j, j], np.einsum("i,ijt,j->t", weights, covs, weights), rtol=1e-6)


def test_the_shocks_parts_add_up_and_follow_their_responses():
    params = [-0.4, -0.2, 1.5, -0.6, 0.01, 0.3, 0.001, 0.3, 0.005]
    results = ssf.Equations(written.OUTPUT_GAP, MACRO).smooth(params)
    parts = results.shock_decomposition("unemployment")
    assert list(parts) == ["baseline", "gap", "natural", "noise"]
    np.testing.assert_allclose(parts.sum(axis=1), MACRO["unemployment"])
    responses = results.impulse_responses(len(MACRO), "gap", states=True)
    assert responses["gap"].iloc[:3].tolist() == pytest.approx([1, 1.5, 1.5**2 - 0.6])
    np.testing.assert_allclose(
        responses[["gdp", "unemployment"]], results.impulse_responses(len(MACRO), "gap"), atol=1e-12
    )
    added = np.convolve(results.shocks["gap"].fillna(0), responses["unemployment"])[: len(MACRO)]
    np.testing.assert_allclose(parts["gap"], added, atol=1e-9)
    # With no shock, the trend is a straight line.
    np.testing.assert_allclose(np.diff(results.shock_decomposition("trend")["baseline"], 2), 0, atol=1e-7)
    labels = [text.get_text() for text in results.plot_shocks("gdp").axes[0].get_legend().get_texts()]
    assert labels == ["trend", "growth", "gap", "in all"]


def test_the_summary_shows_the_equations_with_their_names_as_text():
    data = MACRO.rename(columns={"inflation": "<b>\\cpi $"})
    text = "`<b>\\cpi $` = level + lambda*r[-1]^2/2 + shock\nlevel = mean(level[-1], 2) + shock(0.1)"
    summary = ssf.Equations(text, data, {"lambda": None}).fit().summary()
    assert str(summary).startswith(text)
    assert "<b>" not in summary.as_html()
    assert "\\cpi" not in summary.as_latex()
    assert r"\mbox{level}_{t} + \frac{\lambda\,{r_{t-1}}^{2}}{2} + \varepsilon" in summary.as_latex()
    assert r"\frac{1}{2}\sum_{0 \le i < 2} \mbox{level}_{t-i-1} + 0.1\,\varepsilon" in summary.as_latex()


@pytest.mark.parametrize("name", ["a dated transition", "nonlinear"])
def test_a_saved_file_goes_on_as_one_run_does(name):
    """The file holds the text, so the states must keep their order in every later release."""
    online = ssf.load(Path(__file__).with_name("saved") / f"{name.split()[-1]}_v2.npz")
    model = ssf.Equations(TEXTS[name], MACRO, "a b", initial=online.notes["initial"])
    for _, row in MACRO.iloc[-5:].iterrows():
        online.update(row["inflation"], exog=row[model.exog_names])
    assert online.llf == pytest.approx(model.loglike(online.params), abs=1e-8)


@pytest.mark.parametrize("name", ["lags in a series", "a driven state"])
def test_news_runs_from_the_old_forecast_to_the_new(name):
    model = ssf.Equations(TEXTS[name], MACRO[:-4], "a b")
    old, future = model.filter(model.start_params), MACRO[model.exog_names].iloc[-3:]
    new = old.append(MACRO[-4:-3])
    impacts = old.news(new, impact_date=MACRO.index[-1], exog=future).impacts.iloc[0]
    assert impacts["estimate (prev)"] == pytest.approx(old.forecast(4, exog=MACRO[-4:]).iloc[-1], abs=1e-5)
    assert impacts["estimate (new)"] == pytest.approx(new.forecast(3, exog=future).iloc[-1], abs=1e-5)


def test_another_gain_says_that_the_states_are_not_the_data():
    model = ssf.Equations("inflation = c + a*inflation[-1] + shock", MACRO, "c a")
    results = ssf.GainScaled(model, 0.8).fit()
    assert "an estimate of inflation and not the data" in " ".join(results.summary().extra_txt.split())
    np.testing.assert_allclose(results.shock_decomposition().sum(axis=1), MACRO["inflation"], atol=1e-9)
    with pytest.raises(TypeError, match="reads a series on a right side"):
        ssf.Counts(model.clone(MACRO.abs().round()))


def test_an_online_filter_takes_a_row_with_its_regressors():
    model = ssf.Equations(TEXTS["a driven state"], MACRO[:-1], "a b")
    online = model.filter(model.start_params).online()
    online.update(MACRO.iloc[-1])
    assert online.llf == pytest.approx(model.clone(MACRO).loglike(model.start_params))
