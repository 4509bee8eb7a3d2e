"""Models from matrices."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import ssfilters as ssf

NILE = ssf.datasets.load("nile")
WALK = {"design": 1, "transition": 1}


def test_each_element_can_be_missing_on_its_own():
    y = [[2, np.nan], [2, np.nan]]
    model = ssf.LinearModel(
        y, design=[[1], [1]], transition=1, obs_cov=np.eye(2), state_cov=1, initial_state=0, initial_cov=1
    )
    results = ssf.Kalman(model).filter([])
    assert_allclose(results.filtered_state[0], [1, 1.6])
    assert_allclose(results.filtered_state_cov[0, 0], [0.5, 0.6])
    assert_allclose(results.llf, stats.multivariate_normal([0, 0], [[2, 1], [1, 3]]).logpdf([2, 2]))


def test_without_observation_noise_the_state_fits_the_data():
    results = ssf.Kalman(ssf.LinearModel(NILE, **WALK, obs_cov=0, state_cov=ssf.Estimate())).fit()
    assert_allclose(results.filtered_state[0], NILE)
    assert_allclose(results.smoothed_state[0], NILE)
    assert_allclose(results.params, np.mean(NILE.diff() ** 2), rtol=1e-6)


def test_a_series_that_repeats_another_adds_nothing_and_one_that_contradicts_it_is_impossible():
    pair, noise = np.column_stack([NILE, NILE]), {"transition": 1, "state_cov": 1469.1}
    model = ssf.LinearModel(pair, design=[1, 1], obs_cov=15099 * np.ones((2, 2)), **noise)
    assert_allclose(ssf.Kalman(model).loglike([]), -633.464564)
    pair[7, 1] += 30
    assert ssf.Kalman(model.clone(pair)).loglike([]) == -np.inf
    with pytest.raises(ssf.FilterError, match="no variance for 'y2' at step 7"):
        ssf.Kalman(model.clone(pair)).filter([])


@pytest.mark.parametrize("kind", ["scalar", "diagonal", "full"])
def test_the_model_fits_by_itself(kind):
    results = ssf.LinearModel(
        NILE, **WALK, obs_cov=ssf.Estimate(kind), state_cov=ssf.Estimate("scalar", 100)
    ).fit()
    assert_allclose([results.params["obs_cov"], results.params["state_cov"]], [15098.5, 14.692], rtol=1e-4)


def test_a_full_covariance_of_a_random_walk_is_that_of_its_steps():
    y = 100 * np.log(ssf.datasets.load("us_macro"))
    model = ssf.LinearModel(
        y,
        design=np.eye(3),
        transition=np.eye(3),
        obs_cov=0,
        state_cov=ssf.Estimate("full"),
        state_names=list(y),
    )
    results, steps = ssf.Kalman(model).fit(), y.diff()[1:].to_numpy()
    assert results.converged
    assert_allclose(results.params, (steps.T @ steps / 202)[np.tril_indices(3)], rtol=1e-4)
    assert results.params.index[1] == "state_cov.consumption.gdp"


def test_the_start_is_stationary_where_the_model_is_and_diffuse_elsewhere():
    transition = [[0.5, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0.8, 0], [0, 1, 0, 0.3]]
    shocks = np.eye(4) + 0.2
    model = ssf.LinearModel(NILE, design=np.ones(4), transition=transition, obs_cov=1, state_cov=shocks)
    output = ssf.Kalman(model).filter([]).filter_results
    assert np.diag(output.initial_diffuse_state_cov).tolist() == [0, 1, 0, 1]
    assert_allclose(output.initial_state_cov[::2, ::2], [[1.2 / 0.75, 0.2 / 0.6], [0.2 / 0.6, 1.2 / 0.36]])


def test_regressors_equal_those_of_a_structural_model():
    dam = (NILE.index.year >= 1899) * 1.0
    ours = ssf.LinearModel(NILE, **WALK, obs_cov=ssf.Estimate(), state_cov=ssf.Estimate(), exog=dam).fit()
    theirs = sm.tsa.UnobservedComponents(NILE, "llevel", exog=dam, use_exact_diffuse=True).smooth(
        np.roll(ours.params, -1)
    )
    assert_allclose(ours.llf, theirs.llf)
    assert_allclose(ours.forecast(2, exog=[1, 0]), theirs.forecast(2, exog=[1, 0]))


def test_inputs_move_the_state_and_are_needed_for_a_forecast():
    pushes = np.arange(4.0)
    options = {**WALK, "obs_cov": 1, "state_cov": 0, "initial_cov": 0, "input_matrix": 2}
    results = ssf.LinearModel(np.zeros(4), inputs=pushes, **options).filter([])
    assert_allclose(results.fittedvalues, [0, 0, 2, 6])
    assert_allclose(results.forecast(2, inputs=[10, 0]), [12, 32])
    assert_allclose(results.append([0.0, 0.0], inputs=[10, 0]).fittedvalues[-2:], [12, 32])
    with pytest.raises(ValueError, match=r"inputs .* shape \(2, 1\)"):
        results.forecast(2)


def test_matrices_that_change_by_date_need_their_future_values():
    noise = np.linspace(1, 2, 100).reshape(1, 1, -1)
    results = ssf.LinearModel(NILE, **WALK, obs_cov=ssf.Estimate("scalar", noise), state_cov=1000).filter(
        [1e4]
    )
    with pytest.raises(ValueError, match=r"obs_cov .* shape \(1, 1, 2\)"):
        results.forecast(2)
    variances = results.get_forecast(2, obs_cov=np.array([[[2.0, 3.0]]])).var_pred_mean
    assert_allclose(np.diff(variances), 1e4 + 1000)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"design": np.ones((3, 2))}, r"design must have the shape \(2, 2\)"),
        (
            {"obs_cov": [[1, 1.4], [1.4, 1]]},
            r"obs_cov is not positive semidefinite \(smallest eigenvalue -0.4\)",
        ),
        ({"state_cov": [[1, 0.5], [0, 1]]}, "state_cov is not symmetric"),
        ({"transition": [[1, np.nan], [0, 1]]}, "transition holds NaN"),
        ({"obs_cov": np.dstack([np.eye(2)] * 4 + [-np.eye(2)])}, "not positive semidefinite at step 4"),
        ({"initial_state": [0, 0]}, "needs initial_cov"),
    ],
)
def test_bad_matrices_are_refused_with_the_cause(change, message):
    options = dict.fromkeys(["design", "transition", "obs_cov", "state_cov"], np.eye(2))
    with pytest.raises(ValueError, match=message):
        ssf.LinearModel(np.ones((5, 2)), **{**options, **change})


def test_a_negative_variance_is_an_error_and_not_nan():
    model = ssf.LinearModel(NILE, **WALK, obs_cov=ssf.Estimate(), state_cov=1)
    with pytest.raises(ssf.FilterError, match="A variance cannot be negative"):
        model.loglike([-1.0])


PLAIN = {"design": np.eye(2), "transition": np.eye(2), "obs_cov": 1, "state_cov": 1}


def test_masked_values_are_missing_wherever_data_come_in():
    y = np.random.default_rng(0).normal(size=(20, 2))
    masked, gaps = np.ma.masked_greater(y, 0.5), np.where(y > 0.5, np.nan, y)
    whole, head = (ssf.LinearModel(data, **PLAIN).filter() for data in (gaps, masked[:10]))
    online = head.online()
    for row in masked[10:]:
        online.update(row)
    given = [ssf.LinearModel(data, **PLAIN).filter() for data in (masked, list(masked), masked[..., None])]
    found = [*(results.llf for results in given), head.append(masked[10:]).llf, online.llf]
    assert_allclose(found, whole.llf)
    with pytest.raises(ValueError, match="masked"):
        ssf.Kalman(sm.tsa.UnobservedComponents(masked[:, 0], "local level"))


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"obs_cov": None}, "obs_cov is None"),
        ({"obs_cov": "diagonal"}, r"obs_cov must hold numbers.*Estimate\(kind\)"),
        ({"state_cov": ssf.Estimate}, r"state_cov must hold numbers.*Estimate\(kind\)"),
        ({"transition": [[ssf.Parameter(0.5), 0], [0, 1]]}, "transition must hold numbers.*NonlinearModel"),
        ({"transition": np.tile(np.eye(2), (20, 1, 1))}, "transition must be square, with time last"),
    ],
)
def test_habits_from_other_libraries_get_their_own_error(wrong, cause):
    with pytest.raises(ValueError, match=cause):
        ssf.LinearModel(np.ones((20, 2)), **PLAIN | wrong)


@pytest.mark.parametrize("name", ["exog", "inputs"])
def test_regressors_on_other_dates_are_refused(name):
    y = ssf.datasets.load("nile")
    given = {name: y[::-1]} | ({"input_matrix": 1} if name == "inputs" else {})
    with pytest.raises(ValueError, match=f"{name} has the date 1970-01-01 where the data have 1871-01-01"):
        ssf.LinearModel(y, design=1, transition=1, obs_cov=1, state_cov=1, **given)


def test_a_level_given_for_alpha_is_refused():
    results = ssf.LinearModel(np.ones((5, 2)), **PLAIN).filter()
    for intervals in (
        results.get_forecast().conf_int,
        results.get_forecast().summary_frame,
        results.conf_int,
    ):
        with pytest.raises(ValueError, match="alpha must lie between 0 and 1"):
            intervals(alpha=95)


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("diagonal", ["state_cov.0", "state_cov.2"]),
        ("full", ["state_cov.0", "state_cov.2.0", "state_cov.2"]),
    ],
)
def test_a_variance_that_starts_at_zero_stays_zero(kind, names):
    y = np.random.default_rng(0).normal(size=(80, 3)).cumsum(axis=0)
    system = {"design": np.eye(3), "transition": np.eye(3), "obs_cov": 0.5}
    results = ssf.LinearModel(y, state_cov=ssf.Estimate(kind, [0.3, 0, 0.3]), **system).fit()
    assert results.model.param_names == names
    same = ssf.LinearModel(y, selection=np.eye(3)[:, ::2], state_cov=ssf.Estimate(kind), **system).fit()
    assert_allclose(results.params, same.params, atol=1e-3)
    with pytest.raises(ValueError, match="state_cov starts at zero"):
        ssf.LinearModel(y, state_cov=ssf.Estimate(kind, 0), **system)


def test_a_models_own_fit_is_titled_as_kalmans():
    model = ssf.LinearModel(np.arange(9.0) % 4, design=1, transition=1, obs_cov=1, state_cov=ssf.Estimate())
    assert str(model.fit().summary()).split("\n")[0].strip() == "Kalman Filter Results"
