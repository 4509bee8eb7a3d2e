"""The robust gain: its recursion, its density, and what it says of each innovation."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import ssfilters as ssf
from ssfilters.estimation.search import Search
from ssfilters.robust.kernels.student import student_constant
from tests.examples import EXAMPLES, example, level
from tests.filters import robust_reference

UC = sm.tsa.UnobservedComponents
HELD = {"tail": 0.2, "threshold": 3.0, "shift": 0.3, "volatility": 0.1, "persistence": 0.9}
OFF = {"tail": 0, "threshold": math.inf, "volatility": 0}
LEVEL = {"design": 1, "transition": 1, "obs_cov": 1, "state_cov": 0.5, "initial_state": 0, "initial_cov": 1}
VARIANCES = [15099.0, 1469.1]


@pytest.mark.parametrize(
    ("last", "llf", "levels", "weights", "kind"),
    [
        ([0.1, 0.4], -15.137851, [0.276426, 0.349237], [0.998350, 1.0], "outlier"),
        ([9.1, 9.4], -16.213565, [8.470552, 9.026272], [0.947525, 0.999149], "shift"),
    ],
)
def test_the_next_value_decides_between_an_outlier_and_a_shift(last, llf, levels, weights, kind):
    results = ssf.Robust(ssf.LinearModel([0.3, -0.2, 9, *last], **LEVEL), **HELD).filter()
    assert_allclose(results.llf, llf, atol=1e-6)
    assert_allclose(results.filtered_state[0], [0.149999, -0.024997, 2.742337, *levels], atol=1e-6)
    assert_allclose(results.gain_scale, [0.999975, 0.999944, 0.033150, *weights], atol=1e-6)
    ((date, row),) = results.outliers.iterrows()
    assert (date, row["series"], row["kind"]) == (2, "y", kind)
    assert_allclose([row["size"], row["weight"]], [9, 0.033150], rtol=0.02)


def _system(seed, series, shocks, independent=False):
    rng, states = np.random.default_rng(seed), 3
    root, noise = rng.standard_normal((states, shocks)), rng.standard_normal((series, series))
    Z, T = rng.standard_normal((series, states)), 0.9 * np.linalg.qr(rng.standard_normal((states, states)))[0]
    H = noise @ noise.T + np.eye(series)
    y = 2 * rng.standard_t(2, (40, series))
    y[rng.random(y.shape) < 0.15] = np.nan
    matrices = (
        Z,
        T,
        np.diag(np.diag(H)) if independent else H,
        root @ root.T + 0.1 * np.eye(states) * (shocks == states),
    )
    return y, matrices


def _linear(y, Z, T, H, S):
    return ssf.LinearModel(y, design=Z, transition=T, obs_cov=H, state_cov=S, initial_state=0, initial_cov=1)


SETTINGS = st.fixed_dictionaries(
    {
        "tail": st.sampled_from([0, 5e-4, 0.1, 0.45]),
        "threshold": st.sampled_from([1.5, 3, math.inf]),
        "shift": st.sampled_from([0, 0.3, 1]),
        "volatility": st.sampled_from([0, 0.05, 0.3]),
        "persistence": st.sampled_from([0.5, 0.97]),
    }
)


@given(st.integers(0, 999), st.integers(1, 2), st.sampled_from([1, 3]), SETTINGS, st.sampled_from([1.0, 0.6]))
def test_it_equals_the_formulas(seed, series, shocks, held, kappa):
    y, matrices = _system(seed, series, shocks)
    results = ssf.Robust(ssf.GainScaled(_linear(y, *matrices), kappa), **held).filter()
    expected = robust_reference.run(y, *matrices, np.zeros(3), np.eye(3), **held, kappa=kappa)
    # A shift held at 1 can diverge, until rounding hides the shock. The formulas have no such case.
    assume(expected.covs.max() < 1e10)
    assert_allclose(results.llf_obs, expected.llf_obs, rtol=1e-10, atol=1e-10)
    assert_allclose(
        results.filtered_state.T, expected.states, rtol=1e-10, atol=1e-10 * np.abs(expected.states).max()
    )
    assert_allclose(results.filtered_state_cov.T, expected.covs, rtol=1e-10, atol=1e-10 * expected.covs.max())
    assert_allclose(results.volatility, expected.volatility[:, 0], rtol=1e-10)


@given(st.integers(0, 999), SETTINGS, st.sampled_from([[[0], [1], [2]], [[2], [0, 1]]]))
def test_groups_equal_the_formulas(seed, held, groups):
    y, matrices = _system(seed, 3, 3, independent=True)
    results = ssf.Robust(_linear(y, *matrices), **held, groups=groups).filter()
    expected = robust_reference.run(y, *matrices, np.zeros(3), np.eye(3), **held, groups=groups)
    assert_allclose(results.llf_obs, expected.llf_obs, rtol=1e-10, atol=1e-10)
    assert_allclose(
        results.filtered_state.T, expected.states, rtol=1e-10, atol=1e-10 * np.abs(expected.states).max()
    )
    assert_allclose(results.volatility, expected.volatility, rtol=1e-10)


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.parametrize("groups", [None, "series"])
@pytest.mark.parametrize(
    "inner", [ssf.Kalman, lambda m: ssf.GainScaled(m, 0.6), lambda m: ssf.Regularized(m, 0.5)]
)
def test_at_the_nested_values_it_is_the_filter_that_it_was_given(name, groups, inner):
    model, params, future = example(name)
    found, expected = (
        ssf.Robust(inner(model), **OFF, groups=groups).filter(params),
        inner(model).filter(params),
    )
    for member in ("llf_obs", "filtered_state", "filtered_state_cov", "smoothed_state", "smoothed_state_cov"):
        assert_allclose(
            getattr(found, member), getattr(expected, member), rtol=1e-7, atol=1e-8, err_msg=member
        )
    first, second = (results.get_forecast(6, exog=future).conf_int() for results in (found, expected))
    assert_allclose(first, second, rtol=1e-8)
    assert found.outliers.empty


def test_a_nonlinear_or_continuous_model_of_the_same_system_gives_the_same_results():
    y = ssf.datasets.load("nile").to_numpy().copy()
    y[[40, 41]], y[60] = np.nan, 2500
    start = {"obs_cov": VARIANCES[0], "initial_state": [1100.0], "initial_cov": 1e4}
    models = (
        ssf.LinearModel(y, design=1, transition=1, state_cov=VARIANCES[1], **start),
        ssf.ContinuousModel(
            y, design=1, drift=0, diffusion_cov=VARIANCES[1] / 2, times=2 * np.arange(100), **start
        ),
        ssf.NonlinearModel(
            y,
            transition=lambda x, p, t: x[0],
            observation=lambda x, p, t: x[0],
            state_cov=VARIANCES[1],
            **start,
        ),
    )
    first, *others = (ssf.Robust(model, **HELD).filter() for model in models)
    for other in others:
        assert_allclose(other.llf_obs, first.llf_obs, rtol=1e-9)
        assert_allclose(other.smoothed_state, first.smoothed_state, rtol=1e-8)
        assert_allclose(other.get_forecast(1).conf_int(), first.get_forecast(1).conf_int(), rtol=1e-9)
        assert_allclose(other.outliers.filter(like="p_"), first.outliers.filter(like="p_"))
    assert first.outliers["kind"].to_dict() == {60: "outlier"}
    live = others[0].online()
    live.update(3000.0, time=200), live.update(900.0, time=202)
    assert_allclose(live.llf, first.append([3000.0, 900.0]).llf)


def test_a_shock_that_shows_only_later_moves_the_level_and_the_slope():
    y = np.r_[np.zeros(30), 50.0]
    results = ssf.Robust(UC(y, "smooth trend"), **HELD | {"shift": 1.0}).filter([1.0, 0.01])
    assert_allclose(results.filtered_state[:, -1], 50, rtol=1e-3)
    constant = ssf.Robust(UC(y, "deterministic constant"), **HELD | {"shift": 1.0}).filter([1.0])
    assert_allclose(constant.filtered_state[:, -1], 50, rtol=1e-3)


def test_no_prediction_sees_later_data():
    y = ssf.datasets.load("us_inflation")
    spoilt = y.where(np.arange(len(y)) < 100, 30 * y)
    first, second = (
        ssf.Robust(ssf.AdaptiveGain(UC(data, "local level"), 0.02), **HELD).filter([3, 1])
        for data in (y, spoilt)
    )
    for member in ("fittedvalues", "volatility"):
        assert getattr(first, member)[:101].equals(getattr(second, member)[:101])
    assert np.array_equal(first.llf_obs[:100], second.llf_obs[:100])


@pytest.mark.parametrize("groups", [None, "series"])
def test_nothing_depends_on_the_units_of_the_series(groups):
    y, (Z, T, H, S) = _system(3, 3, 1)
    units = np.array([1e-6, 1.0, 1e7])
    first = ssf.Robust(_linear(y, Z, T, H, S), **HELD, groups=groups).filter()
    second = ssf.Robust(
        _linear(y * units, units[:, None] * Z, T, H * np.outer(units, units), S), **HELD, groups=groups
    ).filter()
    assert_allclose(second.llf, first.llf - np.isfinite(y).sum(axis=0) @ np.log(units))
    assert_allclose(second.smoothed_state, first.smoothed_state, rtol=1e-6, atol=1e-6)
    assert second.outliers[["series", "kind"]].equals(first.outliers[["series", "kind"]])


def test_estimates_do_not_depend_on_the_units():
    y = ssf.datasets.load("us_inflation")
    first, second = (ssf.Robust(UC(unit * y, "local level")).fit() for unit in (1, 1e-7))
    assert first.converged and second.converged
    assert_allclose(second.params * [1e14, 1e14, 1, 1, 1, 1, 1], first.params, rtol=5e-3, atol=1e-3)
    assert first.llf > ssf.Kalman(UC(y, "local level")).fit().llf + 20


def test_intervals_and_residuals_are_those_of_the_density():
    results = ssf.Robust(level(), **HELD).filter(VARIANCES)
    limits, ahead = results.get_prediction().conf_int(alpha=0.1).iloc[1:], results.get_forecast(3)
    scale = np.diff(limits)[:, 0] / 2 / stats.t.ppf(0.95, 5)
    z = results.resid.iloc[1:] / scale
    assert_allclose(results.llf_obs[1:], stats.t.logpdf(z, 5) - np.log(scale))
    assert_allclose(results.standardized_forecasts_error[0, 1:], stats.norm.ppf(stats.t.cdf(z, 5)))
    assert_allclose(results.forecasts_error_cov[0, 0, 1:], stats.t.var(5) * scale**2)
    paths, limits = (
        results.simulate(3, anchor="end", repetitions=20_000, rng=1).to_numpy(),
        ahead.conf_int(alpha=0.1).to_numpy(),
    )
    inside = ((limits[:, :1] < paths) & (paths < limits[:, 1:])).mean(axis=1)
    assert_allclose(inside, 0.9, atol=0.015)


@pytest.mark.parametrize("groups", [None, [[2], [0, 1]]])
def test_its_own_simulations_have_standard_normal_residuals(groups):
    _, matrices = _system(1, 3, 3)
    build = lambda y: ssf.Robust(_linear(y, *matrices), **HELD, groups=groups)  # noqa: E731
    y = build(np.zeros((2, 3))).simulate([], 4000, rng=0)
    residuals = build(y).filter().standardized_forecasts_error
    assert min(stats.kstest(row, "norm").pvalue for row in residuals) > 0.005
    assert np.abs(np.corrcoef(residuals**2) - np.eye(3)).max() < 0.06


def test_known_parameters_are_recovered_within_their_errors():
    truth = np.array([1.0, 0.3, *HELD.values()])
    y = ssf.Robust(UC(np.zeros(2), "local level")).simulate(truth, 4000, rng=0)
    results = ssf.Robust(UC(y, "local level")).fit()
    assert results.converged
    assert np.all(np.abs(results.params - truth) < 3.5 * results.bse)


@pytest.fixture(scope="module")
def eventful():
    rng = np.random.default_rng(0)
    signal = pd.Series(
        0.3 * rng.standard_normal(240).cumsum(),
        pd.period_range("2000-01", periods=240, freq="M"),
        name="sales",
    )
    signal.iloc[150:] += 20
    y = signal + rng.standard_normal(240)
    y.iloc[[0, 40, 90, 91]] += [-15, 18, 25, -14]
    y.iloc[[60, 61, 200]] = np.nan
    return signal, ssf.Robust(UC(y, "local level"), **HELD).filter([1.0, 0.09])


def test_hindsight_finds_each_outlier_and_shift(eventful):
    signal, results = eventful
    # Normal noise passes the threshold now and then.
    found = results.outliers[results.outliers["size"].abs() > 10]
    assert len(results.outliers) <= len(found) + 2
    assert list(found) == ["series", "size", "weight", "kind", "p_ordinary", "p_outlier", "p_shift"]
    assert found["kind"].to_dict() == dict(
        zip(signal.index[[0, 40, 90, 91, 150]], ["outlier"] * 4 + ["shift"], strict=True)
    )
    assert_allclose(found["size"], [-15, 18, 25, -14, 20], atol=3)
    assert np.abs(results.smoothed_state[0] - signal).max() < 1.5
    assert np.abs(results.level.smoothed - signal).max() < 1.5


def test_the_summary_and_the_plot_name_them(eventful):
    _, results = eventful
    text = " ".join(str(results.summary()).split())
    assert "outliers, with their sizes: 2000-01 (-1" in text
    assert "shifts of the state: 2012-07 (+" in text
    assert f"to {results.volatility.max():.3g} times ({results.volatility.idxmax()})" in text
    (marks,) = [line for line in results.plot_outliers().axes[0].lines if line.get_label() == "outlier"]
    assert len(marks.get_xdata()) == sum(results.outliers["kind"] == "outlier")


def test_a_surprise_at_the_last_date_is_said_to_be_undecided():
    results = ssf.Robust(ssf.LinearModel([0.3, -0.2, 0.1, 0.2, 30.0], **LEVEL), **HELD).filter()
    assert "too early to tell" in " ".join(str(results.summary()).split())
    assert_allclose(results.smoothed_state[0, -1], results.filtered_state[0, -1])


@pytest.mark.slow
def test_one_bad_sensor_costs_no_other():
    rng = np.random.default_rng(0)
    truth = rng.standard_normal(600).cumsum()
    y = pd.DataFrame(truth[:, None] + rng.standard_normal((600, 2)), columns=["bad", "good"])
    y.loc[200:400, "bad"] += 40 * rng.standard_normal(201)
    system = {"transition": 1, "obs_cov": 1, "state_cov": 1}
    alone = ssf.LinearModel(y["good"], design=1, **system).filter()
    both = ssf.LinearModel(y, design=[1, 1], **system)
    grouped, joint = (
        ssf.Robust(both, groups=groups).fit(estimate_scale=False) for groups in ("series", None)
    )
    errors = [np.std((results.filtered_state[0] - truth)[200:400]) for results in (alone, grouped, joint)]
    assert errors[1] < 1.15 * errors[0] < errors[2]
    assert grouped.volatility["bad"][300] > 10 * grouped.volatility["good"][300]
    errors = [np.std((results.smoothed_state[0] - truth)[200:400]) for results in (alone, grouped)]
    assert errors[1] < 1.15 * errors[0]
    assert "good" not in set(grouped.outliers["series"][grouped.outliers["size"].abs() > 10])


@pytest.mark.parametrize("groups", [None, {"first": "y0", "rest": ["y1", "y2"]}])
def test_online_saved_and_extended_filters_equal_one_run(tmp_path, groups):
    y, matrices = _system(5, 3, 3)
    y = pd.DataFrame(y).add_prefix("y")
    whole, early = (
        ssf.Robust(ssf.GainScaled(_linear(data, *matrices), 0.8), **HELD, groups=groups).filter()
        for data in (y, y[:25])
    )
    online = early.online()
    for t in range(25, 40):
        online.update(y.iloc[t])
        online.save(tmp_path / "state")
        online = ssf.load(tmp_path / "state")
    extended = pickle.loads(pickle.dumps(early)).extend(y[25:])
    assert_allclose([online.llf, early.llf + extended.llf], whole.llf, rtol=1e-12)
    assert_allclose(extended.volatility, whole.volatility[25:], rtol=1e-12)
    assert_allclose(online.get_forecast(3)["y1"], whole.get_forecast(3).summary_frame(1), rtol=1e-9)


def test_it_keeps_the_members_of_the_filter_beneath():
    results = ssf.Robust(ssf.Suboptimal(level(), threshold=1.0), **HELD).filter(VARIANCES)
    assert len(results.alarms) == results.rule_reports["alarm"].sum() > 0
    assert len(ssf.GainScaled(ssf.Robust(level(), **HELD), 0.9).filter(VARIANCES).volatility) == 100


def test_the_test_against_kalman_tells_inflation_from_normal_data():
    y = np.random.default_rng(0).standard_normal(100)
    assert ssf.Robust(UC(y, "local level")).fit().test_gain(19, seed=0).pvalue > 0.05
    test = ssf.Robust(level("us_inflation")).fit().test_gain(19, seed=0)
    assert test.statistic > 2 * test.replicates.max()
    assert "Test of the Kalman filter" in test.summary()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tail": 5}, "tail must lie between 0 and 0.45"),
        ({"threshold": 0.5}, "threshold must lie between 1 and inf"),
        ({"persistence": math.nan}, "persistence must lie"),
        ({"groups": [["y1"], ["y1", "y2"]]}, "once"),
        ({"groups": [["y1"], ["z"]]}, "once"),
        ({"groups": "each"}, "series"),
    ],
)
def test_bad_arguments_are_refused(options, cause):
    y, matrices = _system(0, 2, 3)
    with pytest.raises(ValueError, match=cause):
        ssf.Robust(_linear(y, *matrices), **options)


def test_values_that_repeat_exactly_do_not_collapse_the_variance():
    rng = np.random.default_rng(0)
    pegged = np.round(np.cumsum(rng.standard_normal(120) * (rng.random(120) < 0.08)), 1)
    y = np.r_[pegged, pegged[-1] + np.round(rng.standard_normal(120).cumsum(), 1)]
    results = ssf.Robust(UC(y, "local level")).fit()
    assert results.converged
    # Rounding to a tenth has a variance of 1/1200.
    assert results.params[:2].sum() > 0.1 / 1200
    assert "repeat exactly" in " ".join(str(results.summary()).split())


def walk(seed, dates=200):
    return np.random.default_rng(seed).standard_normal(dates).cumsum()


@pytest.mark.parametrize("threshold", [1.0, 3.0, 40.0, 100.0])
def test_the_same_events_are_listed_wherever_the_threshold_lies(threshold):
    y = walk(0) + 15 * (np.arange(200) >= 120)
    y[[0, 60]] += -1000, 15
    results = ssf.Robust(UC(y, "local level"), 0.2, threshold, 0.95, 0).filter([1e-4, 1.0])
    large = results.outliers[results.outliers["size"].abs() > 5]
    assert large["kind"].to_dict() == {0: "outlier", 60: "outlier", 120: "shift"}
    assert len(results.outliers) <= 6
    assert "0 (-1e+03)" in " ".join(str(results.summary()).split())


def test_the_effective_gain_of_a_walk_whose_surprises_all_last_is_one():
    results = ssf.Robust(UC(walk(1), "local level"), 0.2, 1.0, 1.0, 0).filter([0.0, 1.0])
    assert results.gain_scale.min() < 0.1
    assert_allclose(results.effective_gain, 1)


def test_a_shift_of_a_shared_state_is_listed_for_every_sensor():
    rng = np.random.default_rng(2)
    y = (0.2 * walk(2) + 12 * (np.arange(200) >= 90))[:, None] + rng.standard_normal((200, 3))
    model = ssf.LinearModel(y, design=np.ones((3, 1)), transition=1, obs_cov=np.eye(3), state_cov=0.04)
    found = ssf.Robust(model, **HELD, groups="series").filter().outliers
    assert_allclose(found[found["kind"] == "shift"].loc[90, "size"], [12] * 3, atol=1.5)


@pytest.mark.slow
def test_a_scale_under_the_robust_gain_is_no_worse_free_than_held():
    shocks = np.random.default_rng(3).standard_t(4, 270)
    y = np.convolve(shocks, [1, 0.4])[:270].cumsum() + 15 * (np.arange(270) == 100)
    free, held = (ssf.Robust(ssf.GainScaled(UC(y, "local level"), kappa)).fit() for kappa in (None, 1.35))
    assert free.llf > held.llf - 2


def test_standard_errors_under_very_heavy_tails_hardly_depend_on_the_steps_asked_for():
    results = ssf.Robust(UC(walk(4), "local level"), 0.45, 3.0, 1.0, 0.2, 0.9).filter([0.0, 1.0])
    short, long = (results.get_forecast(steps).se_mean for steps in (3, 24))
    assert_allclose(short, long[:3], rtol=0.1)
    assert (np.diff(short) > 0).all()


def test_the_summary_warns_of_repeats_and_of_a_filter_that_cannot_shift():
    y = walk(5).round(2)
    y[50:150] = y[50]
    summary = ssf.Robust(UC(y, "local level"), **(HELD | {"shift": 0})).filter([0.1, 1.0]).summary()
    text = " ".join(str(summary).split())
    assert "repeat the last one exactly" in text and "slow to follow a real shift" in text


def saturating(state, params):
    return np.tanh(state[0])


def saturated(readings, start):
    log = {"s": pd.Series(readings, np.arange(len(readings), dtype=float))}
    options = {"drift": 0, "diffusion_cov": 1e-4, "initial_state": [start], "initial_cov": 0.01}
    return ssf.SensorModel(log, sensors={"s": ssf.Sensor(saturating, 1e-4)}, **options)


@pytest.mark.parametrize("error", [0.1, -0.1, -1, 1e4])
@pytest.mark.parametrize("state", [1, 3, 6])
@pytest.mark.parametrize("dates", [31, 60])
def test_an_outlier_where_a_sensor_is_flat_leaves_the_state_near(dates, state, error):
    readings = np.tanh(state) + np.random.default_rng(0).normal(0, 0.01, dates)
    readings[30] += error
    results = ssf.Robust(saturated(readings, state), **HELD).filter()
    assert_allclose(results.filtered_state[0], state, atol=0.4)
    assert_allclose(results.smoothed_state[0], state, atol=0.4)
    kalman = ssf.Kalman(saturated(readings[:31], state)).filter()
    moves = [np.ptp(found.filtered_state[0, 29:31]) for found in (results, kalman)]
    assert moves[0] <= moves[1] + 1e-6


def test_a_real_shift_off_the_flat_part_is_followed():
    readings = np.tanh(np.repeat([3.0, 0.5], 30)) + np.random.default_rng(0).normal(0, 0.01, 60)
    assert_allclose(ssf.Robust(saturated(readings, 3), **HELD).filter().filtered_state[0, 40:], 0.5, atol=0.1)


def test_an_outlier_where_a_regressor_is_next_to_zero_leaves_its_coefficient():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=50), 1e-3)
    y = 2 * x + rng.normal(0, 0.1, 51) + 3 * (x == 1e-3)
    model = ssf.LinearModel(y, design=x[None, None], transition=1, obs_cov=0.01, state_cov=1e-4)
    early = ssf.LinearModel(y[:-1], design=x[None, None, :-1], transition=1, obs_cov=0.01, state_cov=1e-4)
    later = ssf.Robust(early, **HELD).filter().extend(y[-1:], design=x[None, None, -1:])
    for results in (ssf.Robust(model, **HELD).filter(), later):
        assert_allclose([results.filtered_state[0, -1], results.smoothed_state[0, -1]], 2, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("chance", [0.1, 0.3])
def test_intervals_hold_for_prices_that_seldom_change(chance):
    rng, held = np.random.default_rng(0), []
    for _ in range(12):
        price = np.round(50 + np.cumsum(rng.normal(0, 0.3, 200) * (rng.random(200) < chance)), 2)
        results = ssf.Robust(UC(price, "local level")).fit()
        futures = price[-1] + np.sum(rng.normal(0, 0.3, (500, 12)) * (rng.random((500, 12)) < chance), axis=1)
        lower, upper = results.get_forecast(12).conf_int()[-1]
        held.append(np.mean((lower <= futures) & (futures <= upper)))
    assert 0.9 < np.mean(held) < 0.98


def test_a_posterior_says_that_repeats_have_made_it_kalmans():
    rng = np.random.default_rng(0)
    price = np.round(50 + np.cumsum(rng.normal(0, 0.3, 200) * (rng.random(200) < 0.3)), 2)
    with pytest.warns(UserWarning, match="held normal"):
        assert list(ssf.Robust(UC(price, "local level")).priors()) == ["sigma2.irregular", "sigma2.level"]


@pytest.mark.parametrize("name", ["us_inflation", "us_unemployment", "us_gdp", "uk_driver_deaths"])
def test_a_fit_converges_past_placeholders_and_forecasts_near_the_fit_without_them(name):
    y = ssf.datasets.load(name).to_numpy(float, copy=True)
    y[[40, 130]] = np.nan
    clean = ssf.Robust(UC(y, "local level")).fit()
    y[[40, 130]] = -9999e6, 9999e5
    found = ssf.Robust(UC(y, "local level")).fit()
    assert found.converged
    assert abs(found.forecast(1) - clean.forecast(1)) < 2 * clean.get_forecast(1).se_mean


def test_a_variance_that_tends_to_zero_leaves_the_filter_that_was_fitted():
    shares = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        y = (
            0.3 * rng.standard_normal(50).cumsum().cumsum()
            + rng.standard_t(3, 50)
            + 12 * (np.arange(50) > 30)
        )
        results = ssf.Robust(UC(y, "lltrend")).fit()
        assert_allclose(results.llf_obs.sum(), results.llf, atol=1e-4)
        shares.append(results.params[1] / results.params[:3].max())
    assert any(0 < share < 1e-4 for share in shares)


@pytest.mark.parametrize("seed", range(6))
def test_a_search_from_a_hair_inside_two_bounds_reaches_the_kalman_fit(seed):
    rng = np.random.default_rng(seed)
    model = UC(rng.uniform(-1, 1, 100).cumsum() + rng.uniform(-1, 1, 100), "local level")
    kalman, problem = ssf.Kalman(model).fit(), ssf.Robust(model).__problem__()
    start = np.array([*1.02 * kalman.params, 1e-13, 100, 0.5, 2e-13, 0.9])
    found = Search(problem.engine, problem.space, problem.free).descend(start)
    assert found.converged and -found.value > kalman.llf - 1e-4


@pytest.mark.parametrize("count", [1, 2, 3, 8, 41])
@pytest.mark.parametrize("tail", [1e-3, 0.02, 0.044, 0.046, 0.2, 0.45])
def test_the_densitys_constant_is_scipys(tail, count):
    expected = stats.multivariate_t(np.zeros(count), df=1 / tail).logpdf(np.zeros(count))
    assert_allclose(student_constant.py_func(tail, count), expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("wrap", [ssf.Regularized, lambda model: ssf.Robust(ssf.Regularized(model), **HELD)])
def test_the_code_for_one_series_agrees_with_that_for_two_of_which_one_is_never_seen(wrap):
    y, design = walk(6, 60), np.array([[1.0, 0.0]])
    shared = {
        "transition": [[1.0, 1.0], [0.0, 0.9]],
        "state_cov": np.diag([1, 0.1]),
        "initial_cov": np.eye(2),
    }
    one = wrap(ssf.LinearModel(y, design=design, obs_cov=2.0, **shared))
    both = np.c_[y, np.full(60, np.nan)]
    two = wrap(ssf.LinearModel(both, design=design[[0, 0]], obs_cov=2 * np.eye(2), **shared))
    params = 0.9 * one.start_params + 0.02
    assert_allclose(one.loglike(params), two.loglike(params), rtol=1e-11)
    assert_allclose(one.score(params), two.score(params), rtol=1e-7)


@pytest.fixture(scope="module")
def inflation():
    return ssf.Robust(UC(ssf.datasets.load("us_inflation"), "local level")).fit()


def test_the_parameters_intervals_stay_in_their_ranges(inflation):
    lower, upper = inflation.conf_int().to_numpy().T
    assert (lower >= [0, 0, 0, 1, 0, 0, 0.5]).all()
    assert (upper[2:] <= [0.45, 100, 1, 0.5, 0.999]).all()
    assert ((lower < inflation.params) & (inflation.params < upper)).all()
    shown = np.array([row[-2:] for row in inflation.summary().tables[1].data[1:8]], float)
    assert_allclose(shown, np.c_[lower, upper], rtol=1e-3)


def test_simulated_limits_widen_at_every_step_and_are_those_of_the_paths(inflation):
    inflation = inflation.model.filter(inflation.params)
    lower, upper = inflation.get_forecast(24).conf_int().to_numpy().T
    assert (np.diff(upper) > 0).all()
    assert (np.diff(lower) < 0).all()
    paths = inflation.simulate(24, anchor="end", repetitions=10_000, rng=5).to_numpy()
    assert_allclose(np.mean((lower[:, None] < paths) & (paths < upper[:, None]), axis=1), 0.95, atol=0.012)
