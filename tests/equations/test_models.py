"""Known models as equations, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import ssfilters as ssf
from benchmarks import written

MACRO = written.macro()


def test_the_output_gap_reaches_its_maximum_with_no_start_values():
    model = ssf.Equations(written.OUTPUT_GAP, MACRO)
    results = model.fit()
    assert results.llf == pytest.approx(-204.2205, abs=1e-4)
    assert results.converged
    assert model.state_names == ["trend", "growth", "gap", "natural", "gap.L1"]


def test_estimates_do_not_depend_on_the_units():
    plain = ssf.Equations(written.OUTPUT_GAP, MACRO).fit().params
    other = ssf.Equations(
        written.OUTPUT_GAP, MACRO.assign(gdp=MACRO["gdp"] * 1e4, unemployment=MACRO["unemployment"] / 100)
    )
    np.testing.assert_allclose(other.fit().params[:4] * [1e6, 1e6, 1, 1], plain[:4], rtol=2e-3)


def test_the_natural_rate_equals_a_subclass_and_its_fit():
    results = ssf.Equations(written.NATURAL_RATE, MACRO, initial=written.FIRST).fit()
    by_hand = written.NaturalRate(MACRO)
    theirs = by_hand.smooth(results.params.to_numpy())
    assert results.llf == pytest.approx(theirs.llf, abs=1e-8)
    assert results.llf >= by_hand.fit(maxiter=500, disp=False, cov_type="none").llf - 1e-6
    rstar = np.array([4, 1]) @ theirs.smoothed_state[[7, 9]]
    np.testing.assert_allclose(results.states.smoothed["rstar"], rstar, atol=1e-6)


def test_the_yield_curve_equals_a_subclass():
    params, yields = (
        np.array(written.YieldCurve.start_params),
        pd.DataFrame(0.0, range(80), list(written.MONTHS)),
    )
    yields[:] = written.YieldCurve(yields).simulate(params, 80, rng=np.random.default_rng(0)).to_numpy()
    expected = written.YieldCurve(yields).loglike(params, tolerance=0)
    assert ssf.Equations(written.YIELD_CURVE, yields).loglike(params) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "order", "params"),
    [
        ("y = a*y[-1] + b*y[-2] + shock + c*shock[-1]", (2, 0, 1), [0.5, 0.3, 0.4]),
        ("y = y[-1] + a*diff(y)[-1] + shock + b*shock[-1]", (1, 1, 1), [0.5, -0.3]),
        ("y = y[-1] + w\nw = a*w[-1] + e + b*e[-1]\ne = shock", (1, 1, 1), [0.5, -0.3]),
        ("y[t] = 2*y[t-1] - y[t-2] + a*diff(diff(y))[t-1] + shock", (1, 2, 0), [-0.4]),
    ],
)
def test_arima_equals_statsmodels_across_gaps(text, order, params):
    y = MACRO["unemployment"].rename("y").copy()
    y.iloc[[20, 21, 50, -2]] = np.nan
    ours = ssf.Equations(text, y, list("abc")[: len(params)]).smooth([*params, 0.3])
    theirs = sm.tsa.SARIMAX(y, order=order, use_exact_diffuse=True).smooth([*params, 0.3])
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-7)
    np.testing.assert_allclose(
        ours.get_forecast(6).summary_frame(), theirs.get_forecast(6).summary_frame(), rtol=1e-8
    )


def test_an_arima_fit_equals_statsmodels():
    ours = ssf.Equations("gdp = gdp[-1] + c + a*diff(gdp)[-1] + shock + b*shock[-1]", MACRO, "c a b").fit()
    theirs = sm.tsa.SARIMAX(MACRO["gdp"], order=(1, 1, 1), trend="c", use_exact_diffuse=True).fit(disp=False)
    np.testing.assert_allclose(ours.params, theirs.params, atol=2e-3)


def test_a_local_linear_trend_equals_statsmodels():
    text = "gdp = level + shock\nlevel = level[-1] + slope[-1] + shock\nslope = slope[-1] + shock"
    ours = ssf.Equations(text, MACRO).smooth([0.1, 0.5, 0.01])
    theirs = sm.tsa.UnobservedComponents(MACRO["gdp"], "lltrend", use_exact_diffuse=True, tolerance=0).smooth(
        [0.1, 0.5, 0.01]
    )
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-8)
    np.testing.assert_allclose(ours.smoothed_state, theirs.smoothed_state, atol=1e-8)
    np.testing.assert_allclose(ours.shocks[1:], theirs.smoothed_state_disturbance.T[:-1], atol=1e-8)
    np.testing.assert_allclose(ours.impulse_responses(5, "slope"), theirs.impulse_responses(5, 1))


def test_a_drifting_regression_equals_statsmodels():
    ours = ssf.Equations("inflation = beta*r + shock\nbeta = beta[-1] + shock", MACRO).smooth([4.0, 0.1])
    options = {"order": (0, 0, 0), "time_varying_regression": True, "mle_regression": False}
    theirs = sm.tsa.SARIMAX(MACRO["inflation"], MACRO["r"], use_exact_diffuse=True, **options).smooth(
        [0.1, 4.0]
    )
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-7)
    np.testing.assert_allclose(ours.forecast(2, exog=[1, 2]), theirs.forecast(2, exog=[1, 2]))


def test_lags_of_a_series_and_of_a_regressor_give_least_squares():
    ours = ssf.Equations(
        "inflation = c + a*inflation[-1] + b*r + d*log(unemployment[-2])+ shock", MACRO, "c a b d"
    ).fit()
    columns = [MACRO["inflation"].shift(), MACRO["r"], np.log(MACRO["unemployment"].shift(2))]
    theirs = sm.OLS(MACRO["inflation"], sm.add_constant(pd.concat(columns, axis=1)), missing="drop").fit()
    np.testing.assert_allclose(ours.params[:4], theirs.params, rtol=1e-4)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-7)


def test_equations_with_no_state_are_a_regression():
    ours = ssf.Equations("inflation = c + b*r + shock", MACRO, "c b").fit()
    assert ours.llf == pytest.approx(
        sm.OLS(MACRO["inflation"], sm.add_constant(MACRO["r"])).fit().llf, abs=1e-7
    )


def test_a_stationary_block_stays_so_on_explosive_data():
    y = pd.Series(1.05 ** np.arange(80) + np.random.default_rng(0).normal(size=80), name="y")
    for text, names in (
        ("y = a*y[-1] + shock", "a"),
        ("y = a*y[-1] + b*y[-2] + shock", "a b"),
        ("y = 2*a*y[-1] + shock", "a"),
    ):
        transition = ssf.Equations(text, y, names).fit().filter_results.transition[..., 0]
        assert np.abs(np.linalg.eigvals(transition)).max() < 1


def test_nonlinear_equations_equal_the_same_functions():
    y = pd.Series(np.random.default_rng(0).normal(size=40), name="y")
    text = (
        "y = exp(x/2) + tanh(x)^2 + logistic(x) + abs(x) + shock\nx = a*sin(x[-1]) + arctan(x[-1])/4 + shock"
    )
    ours = ssf.Equations(text, y, ["a"], initial={"x": (0.3, 2)})
    theirs = ssf.NonlinearModel(
        y,
        transition=lambda x, p, t: p.a * np.sin(x[0]) + np.arctan(x[0]) / 4,
        observation=lambda x, p, t: (
            np.exp(x[0] / 2) + np.tanh(x[0]) ** 2 + 1 / (1 + np.exp(-x[0])) + abs(x[0])
        ),
        obs_cov=0.5,
        state_cov=0.2,
        initial_state=0.3,
        initial_cov=2,
        params={"a": 0.6},
    )
    assert ours.loglike([0.6, 0.5, 0.2]) == pytest.approx(theirs.loglike([0.6]), abs=1e-10)


@pytest.mark.slow
def test_a_drifting_coefficient_on_a_series_lag_equals_that_on_a_regressor():
    data = MACRO.assign(last=MACRO["inflation"].shift())
    text, start = "inflation = phi*{} + b*r + shock\nphi = phi[-1] + shock", {"phi": (0.5, 1)}
    known = {"inflation": (data["inflation"].iloc[0], 0)}
    ours = ssf.Equations(text.format("inflation[-1]"), data, "b", initial=start | known).filter(
        [0.1, 4, 0.01]
    )
    theirs = ssf.Equations(text.format("last"), data.iloc[1:], "b", initial={"phi": (0.5, 1.01)}).filter(
        [0.1, 4, 0.01]
    )
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-7)


def test_a_linear_model_takes_functions_of_its_parameters():
    y = MACRO["inflation"]
    model = ssf.LinearModel(
        y,
        design=1,
        transition=lambda p: [[p.phi]],
        obs_intercept=lambda p: p["mu"],
        obs_cov=lambda p: np.exp(p.noise),
        state_cov=ssf.Estimate(),
        params={"phi": ssf.Parameter(0.5, bounds=(-1, 1)), "mu": 3.0, "noise": 0.0},
    )
    results = model.fit()
    theirs = sm.tsa.UnobservedComponents(y, irregular=True, autoregressive=1, exog=np.ones(len(y)))
    phi, mu, noise, shock = results.params
    assert results.llf == pytest.approx(theirs.loglike([np.exp(noise), shock, phi, mu]), abs=1e-7)
    assert results.llf >= theirs.fit(disp=False).llf - 1e-6
    expected = theirs.score(np.array([1.0, 2.0, 0.5, 3.0]))
    np.testing.assert_allclose(model.score([0.5, 3.0, 0.0, 2.0]), expected[[2, 3, 0, 1]], rtol=1e-8)


def test_a_start_and_an_input_matrix_may_be_functions():
    y, inputs = MACRO["inflation"].to_numpy(), MACRO["r"].to_numpy()
    shared = {"design": 1, "transition": 0.9, "obs_cov": 2, "state_cov": 1, "inputs": inputs, "obs_ar": 0.3}
    functions = {
        "initial_state": lambda p: p.a,
        "initial_cov": lambda p: p.b**2,
        "input_matrix": lambda p: p.a * p.b,
    }
    ours = ssf.LinearModel(y, **shared, **functions, params={"a": 0.1, "b": 1.0})
    theirs = ssf.LinearModel(y, **shared, initial_state=0.2, initial_cov=9, input_matrix=0.6)
    assert ours.loglike([0.2, 3.0]) == pytest.approx(theirs.loglike([]), abs=1e-9)
    np.testing.assert_allclose(
        ours.filter([0.2, 3.0]).forecast(2, inputs=[1, 2]), theirs.filter().forecast(2, inputs=[1, 2])
    )


def test_a_function_that_reads_an_unknown_parameter_is_named():
    with pytest.raises(ValueError, match="transition reads 'rho', which is not among the params"):
        ssf.LinearModel(
            np.ones(5), design=1, transition=lambda p: p.rho, obs_cov=1, state_cov=1, params={"phi": 0.5}
        )


def test_error_correction_equals_least_squares_under_either_sign():
    data = 100 * np.log(ssf.datasets.load("us_macro")[["consumption", "gdp"]].set_axis(["y", "x"], axis=1))
    expected = sm.tsa.ARDL(data["y"], 1, data[["x"]], 1).fit().llf
    for sign in "+-":
        text = f"y = y[-1] {sign} a*(y - b*x - c)[-1] + g*diff(x) + shock"
        assert ssf.Equations(text, data, "a b c g").fit().llf == pytest.approx(expected, abs=1e-5)


def test_a_cointegrated_system_equals_johansens():
    data = 100 * np.log(ssf.datasets.load("us_macro")[["consumption", "gdp"]].set_axis(["x", "y"], axis=1))
    text = """
    x = x[-1] + a1*error[-1] + g11*diff(x)[-1] + g12*diff(y)[-1] + shock
    y = y[-1] + a2*error[-1] + g21*diff(x)[-1] + g22*diff(y)[-1] + shock
    error = x - b*y - c
    """
    ours = ssf.Equations(text, data, "a1 a2 b c g11 g12 g21 g22", [("x", "y")]).fit()
    theirs = sm.tsa.VECM(data.to_numpy(), k_ar_diff=1, coint_rank=1, deterministic="ci").fit()
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-4)
    np.testing.assert_allclose(ours.forecast(8), theirs.predict(8), atol=1e-2)


def test_a_system_that_may_be_explosive_is_fitted():
    text = """
    gdp = trend + gap
    trend = trend[-1] + mu + shock
    inflation = inflation[-1] + k*gap[-1] + shock
    gap = p1*gap[-1] + p2*gap[-2] - s*(r - inflation)[-1] + shock
    """
    assert ssf.Equations(text, MACRO, "mu k p1 p2 s").fit().converged


@pytest.mark.slow
def test_a_drifting_autoregression_does_not_depend_on_the_units():
    text, y = (
        "y = c + rho*y[-1] + shock\nc = c[-1] + shock\nrho = rho[-1] + shock",
        MACRO["inflation"].rename("y"),
    )
    plain, large = (ssf.Equations(text, size * y).fit() for size in (1, 1e4))
    assert large.llf + (len(y) - 1) * np.log(1e4) == pytest.approx(plain.llf, abs=1e-4)


@pytest.mark.slow
def test_nonlinear_models_start_in_their_own_units():
    gdp = ssf.datasets.load("us_macro")["gdp"]
    rest = "\nt = t[-1] + mu + shock\ngap = p1*gap[-1] + p2*gap[-2] + shock\nparams: mu, p1, p2"
    expected = ssf.Equations("gdp = t + gap" + rest, np.log(gdp)).fit().params
    for initial in (None, {"t": (7.9, 0.01)}):
        found = ssf.Equations("gdp = exp(t + gap)" + rest, gdp, initial=initial).fit().params
        np.testing.assert_allclose(found[:3], expected[:3], rtol=0.1)
    n = 400 / (1 + 99 * np.exp(-0.25 * np.arange(25))) + np.random.default_rng(0).normal(size=25)
    text = "y = n + shock\nn = n[-1] + r*n[-1]*(1 - n[-1]/K) + shock"
    assert ssf.Equations(text, {"y": n}, "r K").fit().params["K"] == pytest.approx(400, rel=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_a_product_of_states_starts_among_the_data_where_one_factor_is_about_zero(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"y": rng.normal(size=60), "x": rng.normal(80, 5, 60)})
    model = ssf.Equations("y = b*(x - n) + shock\nb = b[-1] + shock\nn = n[-1] + shock", data)
    start = model.filter([1.0, 0.0, 0.0])
    n = model.state_names.index("n")
    assert abs(start.predicted_state[n, 0] - 80) < 30
    assert start.predicted_state_cov[n, n, 0] < 30**2


def test_a_function_of_a_transition_reaches_the_maximum_from_a_poor_start():
    gdp = MACRO["gdp"]
    model = ssf.LinearModel(
        gdp,
        design=[[1, 1, 0]],
        transition=lambda p: [[1, 0, 0], [0, p.a, p.b], [0, 1, 0]],
        state_intercept=lambda p: [p.mu, 0, 0],
        obs_cov=0,
        state_cov=ssf.Estimate(start=[0.5, 0.5, 0]),
        params={"a": 0.5, "b": 0, "mu": 0.5},
    )
    text = "gdp = t + gap\nt = t[-1] + mu + shock\ngap = a*gap[-1] + b*gap[-2] + shock"
    assert model.fit().llf == pytest.approx(ssf.Equations(text, gdp, "a b mu").fit().llf, abs=1e-4)


def test_a_curves_coefficient_does_not_start_where_the_curve_is_straight():
    sea = sm.datasets.elnino.load_pandas().data.iloc[:, 1:].to_numpy().ravel()[:500]
    data = pd.DataFrame({"n": sea - 23, "x": np.sin(np.arange(500) * np.pi / 6)})
    text = "n = b*x + k*tanh(w) + shock\nw = s*w[-1] + shock\nparams: b, k, s in (-1, 1)"
    kalman = ssf.Kalman(ssf.Equations(text, data))
    assert kalman.fit().llf > kalman.fit(start_params=[2, 5, 0.8, 0.1, 0.05]).llf - 1e-3
