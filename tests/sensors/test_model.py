"""A sensor model's filter is the textbook one, whatever the rates, the clock and the units."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import ssfilters as ssf
from ssfilters.kernels.discretization import discretize_steps
from tests.sensors import reference
from tests.sensors.reference import DIFFUSION, NOISES, SIGMA_POINTS, START, START_COV, STATES, events, model

LOG, TRUTH = reference.simulate(0)
LINEAR = {name: LOG[name] for name in ("gps", "wheel")}
FUNCTION = {"transition": reference.coast, "state_names": STATES, "selection": ["vx", "vy"]}


def assert_matches(results, expected, rtol=1e-9):
    means, covs, loglike = expected
    assert_allclose(results.filtered_state.T, means, rtol=rtol, atol=rtol)
    assert_allclose(np.moveaxis(results.filtered_state_cov, -1, 0), covs, rtol=rtol, atol=rtol)
    assert_allclose([results.llf, results.model.loglike(results.params)], loglike, rtol=rtol)


@pytest.mark.parametrize("log", [LINEAR, LOG], ids=["linear", "unscented"])
def test_sensors_at_their_own_rates_give_the_textbook_filter(log):
    log = log | {"gps": log["gps"].mask(np.eye(8, 2, -2, dtype=bool))}
    assert_matches(model(log, sigma_points=SIGMA_POINTS).filter(), reference.run(events(log)))


def pushed(state, params, dt, inputs):
    drag = params.drag * dt * np.hypot(state[2], state[3])
    return (
        state[0] + dt * state[2],
        state[1] + dt * state[3],
        state[2] * (1 - drag) + dt * inputs[0],
        state[3] * (1 - drag) + dt * inputs[1],
    )


CONTROLS = pd.DataFrame({"ax": [0.5, -1, 0.2, 0], "ay": [0, 1, 2, -1.0]}, [0, 1.13, 2.0, 5.55])


def with_control_rows(log):
    blank = [(time, "wheel", np.array([np.nan])) for time in (1.13, 5.55)]
    return sorted(events(log) + blank, key=lambda row: row[0])


def test_a_transition_function_gets_its_step_and_the_inputs_in_force():
    def move(mean, cov, earlier, later):
        params, held = pd.Series({"drag": 0.05}), CONTROLS.loc[:earlier].to_numpy()[-1]
        mean, cov, _ = reference.unscented(lambda x: pushed(x, params, later - earlier, held), mean, cov)
        return mean, cov + (later - earlier) * DIFFUSION

    changes = FUNCTION | {"transition": pushed, "params": {"drag": 0.2}, "inputs": CONTROLS}
    results = model(LOG, sigma_points=SIGMA_POINTS, **changes).filter([0.05])
    assert_matches(results, reference.run(with_control_rows(LOG), move))


def test_a_linear_motion_integrates_its_inputs_exactly():
    def move(mean, cov, earlier, later):
        dt, held = later - earlier, CONTROLS.loc[:earlier].to_numpy()[-1]
        transition, noise = reference.exact_step(reference.DRIFT, DIFFUSION, dt)
        return transition @ mean + np.r_[held * dt**2 / 2, held * dt], transition @ cov @ transition.T + noise

    results = model(LINEAR, inputs=CONTROLS, input_matrix=np.eye(4, 2, -2)).filter()
    assert_matches(results, reference.run(with_control_rows(LINEAR), move))


@given(st.integers(0, 10**6))
def test_a_step_of_any_length_is_van_loans_in_any_units(seed):
    rng = np.random.default_rng(seed)
    m, dt = rng.integers(1, 5), 10 ** rng.uniform(-3, 0.3)
    drift, root, push = (
        rng.normal(size=(m, m)) * (rng.random((m, m)) < 0.6),
        rng.normal(size=(m, m)),
        rng.normal(size=m),
    )
    units, clock = 10 ** rng.uniform(-6, 6, m), 10 ** rng.uniform(-6, 6)
    scaled = drift * units[:, None] / units, (push * units)[:, None], root @ root.T * np.outer(units, units)
    found = discretize_steps(*(matrix / clock for matrix in scaled), np.array([dt * clock]), np.ones((1, 1)))
    transition, noise = reference.exact_step(drift, root @ root.T, dt)
    shift = linalg.expm(dt * np.block([[drift, push[:, None]], [np.zeros((1, m + 1))]]))[:m, m]
    assert_allclose(found[0][0] / units[:, None] * units, transition, rtol=1e-9, atol=1e-11)
    assert_allclose(found[1][0] / units, shift, rtol=1e-9, atol=1e-11)
    assert_allclose(found[2][0] / np.outer(units, units), noise, rtol=1e-8, atol=1e-11)


def test_the_extended_filter_takes_a_jacobian_or_differences():
    def read(state, params):
        return state[0] * state[1]

    def slope(state, params):
        return state[1], state[0], 0.0, 0.0

    log = {"area": pd.Series([610.0], [0.0])}
    row = np.array([START[1], START[0], 0, 0])
    expected = START + START_COV @ row * 10 / (row @ START_COV @ row + 9)
    for jacobian, rtol in ((slope, 1e-13), (None, 1e-9)):
        sensors = {"area": ssf.Sensor(read, 9.0, jacobian=jacobian)}
        results = model(log, ["gps"], sensors=sensors, linearization="extended").filter()
        assert_allclose(results.filtered_state[:, 0], expected, rtol=rtol)


@pytest.mark.parametrize("turn_rate", [0.0, 1e-9, 0.009, 0.011, -0.7])
def test_the_turning_motion_follows_its_differential_equation(turn_rate):
    def rates(t, x):
        return x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), x[4], 0, 0

    state = np.array([1.0, 2, 0.4, 10, turn_rate])
    expected = integrate.solve_ivp(rates, (0, 2), state, rtol=1e-12, atol=1e-12).y[:, -1]
    assert_allclose(ssf.constant_turn_rate().transition(state, (), 2.0, ()), expected, rtol=1e-10)


def test_constant_acceleration_has_the_textbook_matrices():
    sensors = {"z": ssf.Sensor("z", 1.0)}
    motion = {"transition": ssf.constant_acceleration("z"), "diffusion_cov": 3.0}
    tuned = ssf.SensorModel({"z": LOG["wheel"]}, **motion, sensors=sensors).filter().export(dt=2)
    assert_allclose(tuned.transition, [[1, 2, 2], [0, 1, 2], [0, 0, 1]])
    assert_allclose(tuned.state_cov, 3 * np.array([[32 / 20, 2, 8 / 6], [2, 8 / 3, 2], [8 / 6, 2, 2]]))


def test_an_angle_read_by_a_matrix_takes_the_short_way_round():
    heading = pd.Series(350.0 + 3 * np.arange(9), np.arange(9.0))
    arguments = {"drift": 0, "diffusion_cov": 9, "initial_state": 350, "initial_cov": 4}
    plain, wrapped = (
        ssf.SensorModel(
            {"compass": y}, **arguments, sensors={"compass": ssf.Sensor(1, 2, angles=angles)}
        ).filter()
        for y, angles in ((heading, ()), (heading % 360, {0: 360}))
    )
    assert_allclose(wrapped.filtered_state, plain.filtered_state)
    assert_allclose(wrapped.llf, plain.llf)


ACCURACY = pd.Series(np.linspace(0.5, 3, 8), LOG["gps"].index)


@pytest.mark.parametrize("by", ["accuracy", "matrices"])
def test_each_reading_can_have_a_fitted_multiple_of_its_own_noise(by):
    # The rows are out of order, and each must keep its own noise.
    gps = LOG["gps"].assign(epe=ACCURACY).iloc[::-1]
    sensor = ssf.Sensor(["x", "y"], ssf.Estimate("scalar"), accuracy="epe")
    if by == "matrices":
        sensor = ssf.Sensor(
            ["x", "y"], ssf.Estimate("scalar", np.eye(2)[..., None] * gps["epe"].to_numpy() ** 2)
        )
    sensors = {"gps": sensor, "wheel": ssf.Sensor("vx", 0.04)}
    results = model(LINEAR | {"gps": gps}, sensors=sensors).filter({"obs_cov.gps": 0.7})

    def noise(time, name):
        return 0.7 * ACCURACY[time] ** 2 * np.eye(2) if name == "gps" else NOISES[name]

    assert_matches(results, reference.run(events(LINEAR), noise=noise))


@pytest.mark.parametrize("clock", ["naive", "zoned", "durations", "shuffled", "columns"])
def test_the_form_of_a_log_does_not_matter(clock):
    def changed(frame):
        durations = pd.to_timedelta((1000 * frame.index).to_numpy().round().astype(int), "ms")
        return {
            "naive": frame.set_axis(pd.Timestamp("2024-03-31 01:59:57") + durations),
            "zoned": frame.set_axis(pd.Timestamp("2024-03-31 01:59:57", tz="Europe/Berlin") + durations),
            "durations": frame.set_axis(durations),
            "shuffled": frame.sample(frac=1, random_state=0),
            "columns": frame.iloc[:, ::-1],
        }[clock]

    results = model({name: changed(frame) for name, frame in LOG.items()}, sigma_points=SIGMA_POINTS).filter()
    assert_matches(results, reference.run(events(LOG)))
    assert len(results.track()) == len(TRUTH)
    assert results.states.filtered.index.unique().equals(results.track().index)


def test_one_linear_log_can_start_diffuse():
    results = model(LINEAR, initial_state=None, initial_cov=None).filter()
    vague = reference.run(events(LINEAR), start=(START, 1e8 * np.eye(4)))[0]
    assert_allclose(results.filtered_state[:, -1], vague[-1], rtol=1e-6)


FILTERS = {
    "Kalman": ssf.Kalman,
    "GainScaled": lambda model: ssf.GainScaled(model, 0.8),
    "AdaptiveGain": lambda model: ssf.AdaptiveGain(model, 0.1),
    "Robust": lambda model: ssf.Robust(model, 0.2, 2, 0.3, 0.2, 0.9),
}


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("changes", [{}, FUNCTION], ids=["linear", "function"])
def test_several_logs_are_each_filtered_as_if_alone(name, changes):
    logs, starts = [LINEAR, {"gps": reference.simulate(1)[0]["gps"]}, LINEAR], START + np.arange(3)[:, None]
    whole = FILTERS[name](model(logs, initial_state=starts, **changes)).filter()
    parts = [
        FILTERS[name](model(log, list(LINEAR), initial_state=start, **changes)).filter()
        for log, start in zip(logs, starts, strict=True)
    ]
    assert_allclose([whole.llf, whole.model.loglike([])], sum(part.llf for part in parts), rtol=1e-11)
    for k, part in enumerate(parts):
        assert_allclose(whole.track().loc[k], part.track(), rtol=1e-10)
        assert_allclose(
            whole.track("smoothed").loc[k],
            part.track("smoothed"),
            rtol=1e-3 if name == "Robust" else 1e-8,
            atol=1e-8,
        )
    assert_allclose(whole.forecast(1, times=[9.0]), parts[-1].forecast(1, times=[9.0]), rtol=1e-10)


def test_smoothing_is_the_joint_normal_distribution():
    rows, times = events(LINEAR), TRUTH.index.to_numpy()
    steps = [reference.exact_step(reference.DRIFT, DIFFUSION, time) for time in times]
    mean = np.concatenate([transition @ START for transition, _ in steps])
    own = [transition @ START_COV @ transition.T + noise for transition, noise in steps]
    later = [
        [linalg.expm(reference.DRIFT * (a - b)) @ own[j] * (a >= b) for j, b in enumerate(times)]
        for a in times
    ]
    cov = np.block(later) + np.block(later).T - linalg.block_diag(*own)
    picks = [4 * TRUTH.index.get_loc(t) + STATES.index(c) for t, name, _ in rows for c in LINEAR[name]]
    noise = linalg.block_diag(*(NOISES[name] for _, name, _ in rows))
    errors = np.concatenate([values for *_, values in rows]) - mean[picks]
    expected = mean + cov[:, picks] @ np.linalg.solve(cov[np.ix_(picks, picks)] + noise, errors)
    smoothed = model(LINEAR).filter().track("smoothed")
    assert_allclose(smoothed, pd.DataFrame(expected.reshape(-1, 4), times).loc[smoothed.index], rtol=1e-8)


def split(log, time):
    return ({name: f[(f.index < time) == early] for name, f in log.items()} for early in (True, False))


@pytest.mark.parametrize("name", ["Kalman", "Robust"])
@pytest.mark.parametrize("linear", [True, False])
def test_new_readings_give_what_one_run_gives(name, linear):
    changes = FUNCTION | {"transition": pushed, "params": {"drag": 0.2}}
    changes, params, log = (
        ({"input_matrix": np.eye(4, 2, -2)}, [], LINEAR) if linear else (changes, [0.05], LOG)
    )
    whole = FILTERS[name](model(log, inputs=CONTROLS, **changes)).filter(params)
    (early, late), controls = split(log, 3.1), {"inputs": CONTROLS[3.1:]}
    first = FILTERS[name](model(early, inputs=CONTROLS[:3.1], **changes)).filter(params)
    appended, extended = (
        first.append(late, **controls),
        pickle.loads(pickle.dumps(first)).extend(late, **controls),
    )
    assert_allclose([appended.llf, first.llf + extended.llf], whole.llf, rtol=1e-11)
    assert_allclose(extended.track(), whole.track()[3.1:], rtol=1e-10)
    assert_allclose(first.apply(log, inputs=CONTROLS).llf, whole.llf, rtol=1e-12)
    # The next reading is at 3.2, or at 3.25.
    time = extended.track().index[0]
    assert_allclose(first.forecast(1, times=[time]), extended.fittedvalues.iloc[:1], rtol=1e-10)
    spanning = first.get_prediction(first.nobs - 1, first.nobs, times=[time]).predicted_mean
    assert_allclose(spanning.iloc[-1], extended.fittedvalues.iloc[0], rtol=1e-10)
    with pytest.raises(ValueError, match="not after the last one"):
        whole.extend(late, **controls)


@pytest.mark.parametrize(
    "make",
    [
        lambda model: ssf.LyapunovStable(model, 0.01),
        lambda model: ssf.Regularized(model, 0.01),
        ssf.Suboptimal,
        lambda model: ssf.Suboptimal(model, "score", watch=["vx"]),
        lambda model: ssf.ReducedOrder(model, scales=0.5),
        lambda model: ssf.Robust(ssf.GainScaled(model, 0.9), 0.1, 3, 0.3, 0.05, 0.9),
        lambda model: ssf.ConditionallyOptimal(model, 1, paths=2000),
    ],
)
def test_every_other_filter_tracks_with_it(make):
    filter_ = make(model(LOG))
    results = filter_.filter(filter_.start_params)
    assert_allclose(filter_.loglike(filter_.start_params), results.llf, rtol=1e-10)
    blind = START + np.outer(TRUTH.index, reference.DRIFT @ START) - TRUTH
    assert (results.compare_truth(TRUTH).rmse ** 2).sum() < (blind**2).mean().sum()
    assert "SensorModel" in str(results.summary())


def test_robust_sets_one_sensors_outlier_aside_and_keeps_the_others_at_that_time():
    gps = LOG["gps"].copy()
    gps.loc[4.0, "x"] += 80
    results = ssf.Robust(model(LOG | {"gps": gps}), 0.1, 4, 0.0, 0.05, 0.9).filter()
    without = ssf.Robust(model(LOG | {"gps": gps.drop(4.0)}), 0.1, 4, 0.0, 0.05, 0.9).filter()
    assert list(results.volatility) == ["gps", "radar", "wheel"]
    assert results.outliers["series"].to_dict() == {4.0: "gps.x"}
    assert_allclose(results.track().loc[4.0], without.track().loc[4.0], atol=0.02)


def estimated(log, **changes):
    return model(log, noises=dict.fromkeys(NOISES, ssf.Estimate()), diffusion_cov=ssf.Estimate(), **changes)


def test_known_noises_of_three_sensors_at_three_rates_are_recovered():
    results = estimated([reference.simulate(seed, 20)[0] for seed in range(8)]).fit()
    known = np.r_[*(np.diag(noise) for noise in NOISES.values()), 0.3, 0.1]
    # Seven intervals, which all hold 99 times in 100.
    lower, upper = results.conf_int(0.01 / 7).to_numpy().T
    assert results.converged
    assert np.all((lower < known) & (known < upper))
    assert np.all(results.bse < 0.3 * known)


def test_the_exact_gradient_over_several_logs_is_the_differenced_one():
    filter_ = ssf.Kalman(estimated([LINEAR, reference.simulate(1, periods=[("gps", 0.7)])[0]]))
    point, steps = np.array([1, 2, 0.05, 0.3, 0.2]), 1e-6 * np.eye(5)
    expected = [(filter_.loglike(point + step) - filter_.loglike(point - step)) / 2e-6 for step in steps]
    assert_allclose(filter_.score(point), expected, rtol=1e-5)


@settings(max_examples=4)
@given(st.floats(-6, 6), st.floats(-4, 4))
def test_estimates_do_not_depend_on_the_units_of_length_and_time(length, time):
    def fit(metre, second):
        units = np.array([metre, metre, metre / second, metre / second])
        log = reference.simulate(2, 30)[0]
        log = {"gps": log["gps"] * metre, "wheel": log["wheel"] * units[2]}
        log = {name: frame.set_axis(frame.index * second) for name, frame in log.items()}
        found = estimated(
            log, **FUNCTION, initial_state=START * units, initial_cov=START_COV * units**2
        ).fit()
        return found.params / np.r_[units[:3] ** 2, units[2:] ** 2 / second]

    assert_allclose(fit(10**length, 10**time), fit(1, 1), rtol=2e-3)


def test_a_clone_takes_a_simulated_table_at_each_sensors_own_rows():
    drawn = (original := model(LOG)).simulate([], original.nobs, rng=0)
    assert_allclose(original.clone(drawn).endog, drawn.where(np.isfinite(original.endog)))


@pytest.mark.parametrize(
    ("log", "changes", "message"),
    [
        (LOG["gps"], {}, "must be a dict"),
        ({"gps": LOG["gps"].to_numpy()}, {}, "indexed by time"),
        ({"GPS": LOG["gps"]}, {}, "no sensor 'GPS'"),
        ({"gps": LOG["gps"].rename(index=str)}, {}, "seconds or timestamps"),
        ({"gps": LOG["gps"].rename(index={2.0: np.nan})}, {}, "time that is missing"),
        ({"gps": LOG["gps"][:0.0].iloc[:0]}, {}, "has no readings"),
        ({"gps": LOG["gps"].set_axis(list("ab"), axis=1).assign(c=1)}, {}, "predicts 2 values"),
        (
            [LINEAR, {"gps": LOG["gps"].set_axis(list("ab"), axis=1)}],
            {},
            "'gps' of log 1 must have the columns",
        ),
        (LINEAR | {"gps": LOG["gps"].set_axis(pd.date_range("2020", periods=8))}, {}, "Use one clock"),
        (LINEAR | {"wheel": LOG["wheel"] * np.inf}, {}, "'wheel' is infinite at 0.0"),
        (LINEAR, {"drift": np.eye(4)}, "either as transition"),
        (LINEAR, FUNCTION | {"transition": lambda x, params, t: x}, r"\(state, params, dt, inputs\)"),
        (LINEAR, FUNCTION | {"transition": lambda x, params, dt, u: x[:3]}, "must return the shape"),
        (LINEAR, {"inputs": CONTROLS}, "input_matrix"),
        (LINEAR, {"inputs": CONTROLS[1.0:], "input_matrix": np.eye(4, 2)}, "begin after the first reading"),
        (
            LINEAR,
            {"inputs": CONTROLS.where(CONTROLS < 2), "input_matrix": np.eye(4, 2)},
            "NaN or infinity at 2",
        ),
        ([LINEAR, LINEAR], {"initial_state": None, "initial_cov": None}, "Only one log"),
        ([LINEAR, LINEAR], {"initial_state": np.zeros((3, 4))}, "each of the 2 logs"),
        (LINEAR, {"selection": ["vz"]}, "names the state 'vz'"),
        (
            {"wheel": LOG["wheel"]},
            {"sensors": {"wheel": ssf.Sensor("vx", 1, accuracy="sd")}},
            "no column 'sd'",
        ),
        (
            {"wheel": LOG["wheel"].assign(sd=0)},
            {"sensors": {"wheel": ssf.Sensor("vx", 1, accuracy="sd")}},
            "accuracy of 'wheel' is 0",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(log, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(log, list(LINEAR), **changes).filter()


def test_the_cramer_rao_bound_of_a_linear_function_is_the_kalman_filters_variance():
    sensor_model = model(LINEAR, **FUNCTION)
    bound = ssf.cramer_rao_bound(sensor_model, paths=5).bounds["Cramér-Rao"]
    assert_allclose(bound, np.trace(sensor_model.filter().filtered_state_cov), rtol=1e-6)


def test_a_backtest_scales_each_sensor_by_its_own_changes():
    found = ssf.backtest(model(LINEAR), start=20)
    expected = LINEAR["gps"]["x"][:3.9].diff().abs().mean()
    assert_allclose(found.forecasts.groupby("series")["naive_error"].first()["gps.x"], expected)


def test_robust_fits_a_threshold_for_each_sensor_and_sets_wild_fixes_aside():
    (log, truth), rng = reference.simulate(6, 150, [("gps", 0.5), ("wheel", 0.25)]), np.random.default_rng(6)
    wild = log | {"gps": log["gps"] + 40 * rng.normal(size=(300, 2)) * (rng.random((300, 1)) < 0.05)}
    results = ssf.Robust(estimated(wild), threshold={"wheel": np.inf}, volatility=0).fit()
    assert list(results.params.index[5:]) == ["tail", "threshold.gps", "shift.gps"]
    assert results.converged
    errors = [
        (r.compare_truth(truth[["x", "y"]]).rmse ** 2).sum() ** 0.5 for r in (results, model(log).filter())
    ]
    # It loses the twentieth of the fixes that is wild, and must estimate the noises too.
    assert errors[0] < 1.15 * errors[1]
    with pytest.raises(ValueError, match="can be given by sensor"):
        ssf.Robust(model(log), threshold={"GPS": 3})


def test_fisher_scoring_ends_where_the_exact_gradient_does():
    log = reference.simulate(7, 60, [("gps", 0.5), ("wheel", 0.25)])[0]
    # An angle that never wraps changes nothing, but takes the fit off the fast loop.
    sensors = {
        "gps": ssf.Sensor(["x", "y"], ssf.Estimate()),
        "wheel": ssf.Sensor("vx", ssf.Estimate(), angles={0: 1e6}),
    }
    scored, exact = estimated(log, sensors=sensors).fit(), estimated(log).fit()
    assert scored.converged
    assert_allclose(scored.llf, exact.llf, atol=1e-5, rtol=0)


@pytest.mark.parametrize("low", [0, -180])
def test_predictions_of_a_compass_lie_on_its_dial(low):
    times = np.arange(80.0)
    compass = pd.Series((10 * times + np.random.default_rng(0).normal(0, 0.5, 80) - low) % 360 + low, times)
    start = {"initial_state": [0, 10], "initial_cov": 1, "diffusion_cov": [0, 1e-4]}
    sensors = {"compass": ssf.Sensor([[1, 0]], 0.25, angles={0: 360})}
    kalman = ssf.Kalman(
        ssf.SensorModel({"compass": compass}, drift=[[0, 1], [0, 0]], sensors=sensors, **start)
    )
    results, later = kalman.filter(), np.array([81.0, 92.0, 110.0])
    expected = (10 * later - low) % 360 + low
    frame = results.get_forecast(3, times=later).summary_frame()
    assert_allclose(frame["mean"], expected, atol=3)
    assert ((frame["mean_ci_lower"] < expected) & (expected < frame["mean_ci_upper"])).all()
    assert (frame["mean_ci_upper"] - frame["mean_ci_lower"] < 20).all()
    for values in (results.fittedvalues, results.predict(), results.simulate(80, rng=0)):
        assert low <= values.min() < values.max() < low + 360
    assert (scores := ssf.backtest(kalman, 40).scores)["rmse"] < 1
    # The naive error is the turn of 10 degrees, also across north. Normal errors have a mean of 0.8 RMSE.
    assert scores["mase"] == pytest.approx(0.8 * scores["rmse"] / 10, rel=0.2)
