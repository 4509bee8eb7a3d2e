"""Tuning by the truth, verdicts for each sensor, and the matrices for use elsewhere."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ssfilters as ssf
from ssfilters.plots.track import ellipse
from tests.sensors import reference
from tests.sensors.reference import DIFFUSION, DRIFT, NOISES, events, model
from tests.sensors.test_model import LINEAR, LOG, TRUTH, estimated

RNG = np.random.default_rng(4)
LEVEL = RNG.normal(size=400).cumsum()
# Its noise is correlated, which the model does not know.
SEEN = LEVEL + np.convolve(RNG.normal(size=402), [1.5, 1.5, 1.5], "valid")
WALK = {"design": 1, "transition": 1, "state_names": ["level"]}


def walk_error(ratio):
    """The mean squared error of a local level's filter with this Q/R."""
    mean, variance, errors = SEEN[0], 1.0, [SEEN[0] - LEVEL[0]]
    for value, level in zip(SEEN[1:], LEVEL[1:], strict=True):
        variance = (variance + ratio) / (variance + ratio + 1)
        mean += variance * (value - mean)
        errors.append(mean - level)
    return np.mean(np.square(errors))


def test_the_truth_criterion_finds_the_least_error_and_sizes_the_noises_by_the_innovations():
    filter_ = ssf.Kalman(ssf.LinearModel(SEEN, **WALK, obs_cov=ssf.Estimate(), state_cov=ssf.Estimate()))
    results, likely = filter_.fit(criterion="truth", truth=pd.DataFrame({"level": LEVEL})), filter_.fit()
    least = optimize.minimize_scalar(walk_error, bounds=(1e-3, 10)).fun
    assert results.converged
    assert_allclose(np.mean((results.filtered_state[0] - LEVEL) ** 2), least, rtol=1e-3)
    assert np.mean((likely.filtered_state[0] - LEVEL) ** 2) > 1.05 * least
    assert_allclose(results.tuning().variance_ratio, 1, rtol=1e-3)
    assert np.all(np.isfinite(results.bse))
    assert "truth criterion" in str(results.summary())
    with pytest.raises(ValueError, match="needs truth="):
        results.apply(SEEN[::-1], refit=True)


def test_it_tunes_the_gain_of_a_model_whose_noises_are_held():
    filter_ = ssf.GainScaled(ssf.LinearModel(SEEN, **WALK, obs_cov=1, state_cov=5))
    results = filter_.fit(criterion="truth", truth=pd.Series(LEVEL, name="level"))
    least = optimize.minimize_scalar(walk_error, bounds=(1e-3, 10)).fun
    assert_allclose(np.mean((results.filtered_state[0] - LEVEL) ** 2), least, rtol=0.02)


@pytest.mark.slow
def test_over_several_logs_no_other_parameters_have_a_smaller_weighted_error():
    logs, truths = zip(
        *(reference.simulate(seed, 15, [("gps", 0.5), ("wheel", 0.3)]) for seed in range(3)), strict=True
    )
    # The wheel's truth lies between the readings of a log without it.
    filter_ = ssf.Kalman(estimated([*logs[:2], {"gps": logs[2]["gps"]}]))
    truths = [truths[0][["y", "x"]], None, truths[2][["y", "x"]]]
    results = filter_.fit(criterion="truth", truth=truths, weights={"x": 1, "y": 3})

    def error(params):
        return filter_.filter(params).compare_truth(truths).rmse ** 2 @ [1, 3]

    others = [filter_.fit().params, *results.params.to_numpy() * np.exp(0.5 * RNG.normal(size=(5, 5)))]
    assert error(results.params) < 1.001 * min(map(error, others))


def test_errors_and_nees_are_those_of_the_textbook_filter_at_the_true_times():
    blanks = [(time, "wheel", np.array([np.nan])) for time in TRUTH.index]
    rows = sorted(events(LINEAR) + blanks, key=lambda row: row[0])
    means, covs, _ = reference.run(rows)
    last = np.append(np.diff([row[0] for row in rows]) > 0, True)
    errors, covs = (means[last] - TRUTH.to_numpy())[:, :2], covs[last][:, :2, :2]
    # Times that differ by rounding are the same.
    found = model(LINEAR).filter().compare_truth(TRUTH[["y", "x"]].set_axis(TRUTH.index * (1 - 2e-16)))
    assert_allclose(found.errors, errors, atol=1e-9)
    assert_allclose(found.nees, [e @ np.linalg.solve(cov, e) for e, cov in zip(errors, covs, strict=True)])
    assert_allclose(found.rmse, np.sqrt(np.mean(errors**2, axis=0)))


def test_a_true_angle_may_be_on_another_turn():
    arguments = {"drift": 0, "diffusion_cov": 1, "state_names": ["heading"], "angles": {"heading": 360}}
    readings = pd.Series([358.0, 361, 364], [0, 1, 2.0], name="heading")
    arguments |= {"initial_state": 350, "initial_cov": 100}
    results = ssf.SensorModel({"a": readings}, **arguments, sensors={"a": ssf.Sensor(1, 0)}).filter()
    assert_allclose(results.compare_truth((readings - 1) % 360).errors, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs truth="),
        ({"truth": TRUTH.rename(columns={"x": "east"})}, "'east', which is none of the states"),
        ({"truth": TRUTH.set_axis(TRUTH.index + 100)}, "no value within the data"),
        ({"truth": TRUTH.to_numpy()}, "must be a frame"),
        ({"truth": [TRUTH, TRUTH]}, "as many frames"),
        ({"truth": TRUTH, "weights": [1, 2]}, "weights must be"),
        ({"truth": TRUTH, "criterion": "likelihood"}, "truth is for criterion='truth'"),
    ],
)
def test_a_truth_that_cannot_be_used_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimated(LINEAR).fit(**({"criterion": "truth"} | options))


LONG, LONG_TRUTH = reference.simulate(5, 200, [("gps", 0.5), ("wheel", 0.2)])


@pytest.mark.parametrize(
    ("factor", "verdict"), [(1, "consistent"), (0.3, "too confident"), (3, "too cautious")]
)
def test_nees_tells_whether_the_covariance_is_right(factor, verdict):
    noises = {name: factor * noise for name, noise in NOISES.items()}
    found = (
        model(LONG, noises=noises, diffusion_cov=[0.3 * factor, 0.1 * factor])
        .filter()
        .compare_truth(LONG_TRUTH)
    )
    assert found.verdict == verdict
    assert verdict in found.summary()
    assert len(found.plot().axes) == 5


def test_a_verdict_names_the_sensor_that_is_mistuned():
    assert model(LONG).filter().tuning().verdicts == {"gps": "consistent", "wheel": "consistent"}
    results = model(LONG, ["gps", "wheel", "radar"], NOISES | {"gps": NOISES["gps"] * 3}).filter()
    tuning = results.tuning()
    assert "too cautious" in tuning["gps"].findings
    assert (tuning.verdicts["wheel"], tuning.unjudged) == ("consistent", ["radar"])
    assert "gps: The filter is" in tuning.summary()
    assert results.plot_tuning().axes[2].get_title("left").startswith("wheel: consistent")


def test_a_sensor_that_is_already_smoothed_is_named_with_what_to_do():
    smoothed = model({"gps": LONG["gps"]}).filter().track("smoothed")[["x", "y"]]
    with pytest.warns(ssf.DataNotice, match="noise of 'gps' fits to zero.*already smoothed.*Hold obs_cov"):
        results = estimated({"gps": smoothed}).fit()
    for text in (results.summary().as_text(), results.tuning().summary()):
        assert "noise of 'gps' fits to zero" in " ".join(text.split())
    assert "smoothed" not in estimated(LONG).fit().tuning().summary()


@pytest.mark.parametrize("log", [{}, LONG], ids=["alone", "beside a raw one"])
def test_lighter_smoothing_leaves_some_noise_and_shows_in_the_innovations(log):
    name = "wheel" if log else "gps"
    summary = estimated(log | {name: LONG[name].rolling(5, min_periods=1).mean()}).fit().tuning().summary()
    assert f"output of {name} is already smoothed" in " ".join(summary.split())


@pytest.mark.filterwarnings("error::ssfilters.DataNotice")
def test_whether_a_noise_counts_as_zero_does_not_depend_on_the_accuracys_unit():
    sensors = {"gps": ssf.Sensor(["x", "y"], ssf.Estimate("scalar"), accuracy="epe")}
    assert not estimated({"gps": LONG["gps"].assign(epe=100.0)}, sensors=sensors).fit().tuning().notes
    smoothed = model({"gps": LONG["gps"]}).filter().track("smoothed")[["x", "y"]]
    with pytest.warns(ssf.DataNotice, match="noise of 'gps' fits to zero"):
        estimated({"gps": smoothed.assign(epe=0.001)}, sensors=sensors).fit()


def test_the_exported_matrices_run_the_same_filter_elsewhere(tmp_path):
    results = estimated({"gps": LONG["gps"]}).fit()
    results.export().to_json(tmp_path / "tuned.json")
    tuned = json.loads((tmp_path / "tuned.json").read_text())
    transition, noise = np.array(tuned["transition"]), np.array(tuned["state_cov"])
    design, obs_cov = np.array(tuned["design"]["gps"]), np.array(tuned["obs_cov"]["gps"])
    mean, cov = results.filtered_state[:, 0], results.filtered_state_cov[..., 0]
    for values in LONG["gps"].to_numpy()[1:]:
        mean, cov = transition @ mean, transition @ cov @ transition.T + noise
        gain = cov @ design.T @ np.linalg.inv(design @ cov @ design.T + obs_cov)
        mean, cov = mean + gain @ (values - design @ mean), cov - gain @ design @ cov
    assert (tuned["dt"], tuned["params"]) == (0.5, results.params.to_dict())
    assert_allclose(mean, results.filtered_state[:, -1], rtol=1e-10)
    assert_allclose(tuned["gain"]["gps"], gain, rtol=1e-10)


def test_an_export_has_any_step_and_no_matrix_for_a_function():
    tuned = model(LOG).filter().export(dt=3)
    assert_allclose(
        [tuned.transition, tuned.state_cov], reference.exact_step(DRIFT, DIFFUSION, 3), atol=1e-13
    )
    assert tuned.design["radar"] is None
    assert tuned.gain["radar"].shape == (4, 2)


def test_an_ellipse_holds_its_share():
    mean, cov = np.array([1.0, 2]), np.array([[4, 1.5], [1.5, 1]])
    away = ellipse(mean, cov, 0.9) - mean
    assert_allclose(np.sum(away * np.linalg.solve(cov, away.T).T, axis=1), stats.chi2.ppf(0.9, 2))


def test_the_track_is_drawn_with_its_readings_and_ellipses():
    results = model([LINEAR, LOG], list(LOG)).filter()
    (ax,) = results.plot_track(truth=[None, TRUTH], log=1, ellipses=5).axes
    assert [text.get_text() for text in ax.get_legend().texts] == ["gps", "truth", "filtered", "95% ellipse"]
    assert_allclose(ax.lines[1].get_xydata(), results.track().loc[1][["x", "y"]])
    assert_allclose(ax.collections[0].get_offsets(), LOG["gps"])
    assert len(ax.lines) == 2 + 5
