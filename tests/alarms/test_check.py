"""`check` gives the p-value and density of a filter's own prediction, and changes nothing."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import ssfilters as ssf
from tests.examples import example

RNG = np.random.default_rng(0)
WALK, COUNTS = RNG.normal(size=(2, 40)).cumsum(axis=1).T * 0.3 + RNG.normal(size=(40, 2)), RNG.poisson(6, 40)
NOISE = np.array([[1, 0.6], [0.6, 2]])


def level(y=WALK[:, 0], obs_cov=1.0):
    return ssf.LinearModel(y, design=1, transition=1, obs_cov=obs_cov, state_cov=0.1)


def pair():
    return ssf.LinearModel(
        WALK, design=np.eye(2), transition=np.eye(2), obs_cov=NOISE, state_cov=0.1 * np.eye(2)
    )


def counts():
    return ssf.Counts(ssf.LinearModel(COUNTS, design=1, transition=1, obs_cov=0, state_cov=0.01))


def robust(model):
    return ssf.Robust(model, 0.2, 3, 0.3, 0.1, 0.9)


def regimes(models):
    return ssf.Switching(models, transition=[[0.9, 0.1], [0.2, 0.8]])


def sensors(diffusion=0.1):
    log = {"gps": pd.DataFrame(WALK, np.arange(40.0)), "wheel": pd.Series(0.1, np.arange(40.0) - 0.5)}
    return ssf.SensorModel(
        log,
        transition=ssf.constant_velocity(2),
        diffusion_cov=diffusion,
        sensors={"gps": ssf.Sensor(["x", "y"], NOISE), "wheel": ssf.Sensor("vx", 0.2)},
        initial_state=np.zeros(4),
        initial_cov=np.eye(4),
    )


def continuous():
    walk = {"drift": -0.1, "design": 1, "obs_cov": 1, "diffusion_cov": 2}
    return ssf.ContinuousModel(WALK[:, 0], times=np.arange(40.0), **walk)


def exposed():
    model = ssf.LinearModel(COUNTS, design=1, transition=1, obs_cov=0, state_cov=0.01)
    return ssf.Counts(model, "negative_binomial", np.linspace(1, 2, 40), dispersion=0.1)


def varmax():
    model, params, _ = example("varmax")
    return ssf.Kalman(model).filter(params)


ONE, TWO = [((value,), {}) for value in (1.0, 7.0, np.nan, 3.0)], [[1.0, -2.0], [np.nan, 4.0], [0.5, 0.2]]
READINGS = [((TWO[0], 40.0, "gps"), {}), ((0.9, 40.5, "wheel"), {}), ((TWO[1], 41.0, "gps"), {"obs_cov": 3})]
# Each filter's results, and the arguments of its next updates.
KINDS = {
    "kalman": (lambda: level().filter(), ONE),
    "scaled": (lambda: ssf.GainScaled(level(), 0.5).filter(), ONE),
    "robust": (lambda: robust(level()).filter(), ONE),
    "counts": (lambda: counts().filter(), ONE),
    "particles": (lambda: ssf.Particle(counts()).filter(), ONE),
    "regimes": (lambda: regimes([level(), level(obs_cov=9.0)]).filter(), ONE),
    "volatility": (lambda: ssf.StochasticVolatility(level(), volatility=0.2, persistence=0.9).filter(), ONE),
    "robust pair": (lambda: robust(pair()).filter(), [((y,), {}) for y in TWO]),
    "regressors": (varmax, [((y, [k]), {}) for k, y in enumerate(TWO)]),
    "times": (lambda: continuous().filter(), [((1.0,), {"time": t}) for t in (40.5, 43.0)]),
    "exposures": (lambda: exposed().filter(), [((9.0,), {"exposure": size}) for size in (0.5, 3.0)]),
    "live": (lambda: sensors().filter(), READINGS),
    "live robust": (lambda: robust(sensors()).filter(), READINGS),
    "live regimes": (lambda: regimes([sensors(), sensors(5.0)]).filter(), READINGS),
    "live particles": (lambda: ssf.Particle(sensors()).filter(), READINGS),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_check_has_the_density_of_the_update_and_changes_nothing(kind, tmp_path):
    build, updates = KINDS[kind]
    results = build()
    checked, plain = results.online(), results.online()
    for arguments, options in updates:
        checked.check(np.add(arguments[0], 20), *arguments[1:], **options)
        found, before = checked.check(*arguments, **options), plain.llf
        for name in ("innovation", "weight", "state", "nobs", "llf", "last_date"):
            assert_array_equal(getattr(checked, name), getattr(plain, name))
        assert_array_equal(checked.update(*arguments, **options), plain.update(*arguments, **options))
        assert found.log_density == pytest.approx(plain.llf - before, abs=1e-10)
        assert_array_equal(np.isnan(found.scores), np.isnan(np.ravel(arguments[0])))
        assert 0 < found.pvalue <= 1
    checked.save(tmp_path / "state")
    loaded = ssf.load(tmp_path / "state")
    assert_array_equal(loaded.innovation, plain.innovation)
    assert loaded.weight == plain.weight > 0


@pytest.mark.parametrize("kind", ["kalman", "robust", "regimes", "volatility", *list(KINDS)[-4:]])
def test_the_pvalue_is_twice_the_integral_of_the_densitys_tail(kind):
    online, where = KINDS[kind][0]().online(), (40.0, "wheel") * kind.startswith("live")
    values = 2.5 + np.r_[0, np.geomspace(0.01, 300, 120)]
    tail = integrate.simpson(np.exp([online.check(y, *where).log_density for y in values]), x=values)
    # A cloud of particles reports its prediction as a smaller mixture.
    rounding = 0.05 if kind in ("volatility", "live particles") else 1e-3
    assert online.check(2.5, *where).pvalue == pytest.approx(2 * min(tail, 1 - tail), rel=rounding)


@pytest.mark.parametrize("kind", ["counts", "particles"])
def test_a_counts_pvalue_includes_its_own_chance(kind):
    online = KINDS[kind][0]().online()
    chances = np.exp([online.check(float(count)).log_density for count in range(40)])
    for count in (0, 2, 6, 12):
        expected = min(2 * min(chances[: count + 1].sum(), chances[count:].sum()), 1)
        assert online.check(count).pvalue == pytest.approx(
            expected, rel=0.05 if kind == "particles" else 1e-4
        )
    with pytest.raises(ValueError, match="whole"):
        online.check(1.5)


@pytest.mark.parametrize("model", [pair, sensors])
def test_several_values_are_judged_by_their_ellipse(model):
    where = (40.0, "gps") * (model is sensors)
    for heavy, filter_ in enumerate([ssf.Kalman(model()), robust(model())]):
        online = filter_.filter().online()
        found = online.check([3.0, -4.0], *where)
        online.update([3.0, -4.0], *where)
        # Student's t with five degrees of freedom has 5/3 of its squared scale as its variance.
        gap, scale = online.innovation, online.innovation_cov * (0.6 if heavy else 1)
        half = gap @ np.linalg.solve(scale, gap) / 2
        assert found.pvalue == pytest.approx(stats.f.sf(half, 2, 5) if heavy else stats.chi2.sf(2 * half, 2))
        own = stats.multivariate_t(shape=scale, df=5 if heavy else np.inf)
        assert found.log_density == pytest.approx(own.logpdf(gap))


def test_pvalues_are_uniform_on_draws_from_a_robust_filter_of_two_groups():
    results = ssf.Robust(pair(), 0.2, 3, 0.3, 0.1, 0.9, groups=[[0], [1]]).filter()
    online, pvalues = results.online(), []
    for y in np.asarray(results.simulate(1500, anchor="end", rng=np.random.default_rng(1))):
        pvalues.append(online.check(y).pvalue)
        online.update(y)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_a_late_reading_is_judged_by_those_before_its_time():
    late, early = (sensors().filter().online(window=5.0) for _ in range(2))
    late.update([1.0, 1.0], 42.0, "gps")
    state = late.state
    assert_allclose(late.check(0.7, 41.0, "wheel")[:2], early.check(0.7, 41.0, "wheel")[:2])
    assert_array_equal(late.state, state)
    with pytest.raises(ssf.LateReadingError):
        late.check(0.7, 30.0, "wheel")


def test_what_cannot_be_judged_or_cannot_happen_is_no_error():
    assert level().filter().online().check(np.nan)[:2] == (1, 0)
    assert level([np.nan, np.nan]).filter().online().check(1e6).pvalue == 1
    certain = ssf.LinearModel([2.0, 2.0], design=1, transition=1, obs_cov=0, state_cov=0).filter().online()
    assert certain.check(3.0)[:2] == (0, -np.inf)
    assert certain.check(2.0).pvalue == 1
    assert certain.update(2.0) == 2


def test_the_weight_is_the_share_of_kalmans_gain():
    online = ssf.GainScaled(level(), 0.5).filter().online()
    assert online.weight == 0.5
    online.update(np.nan)
    assert online.weight == 0
    online = robust(level()).filter().online()
    online.update(100.0)
    assert online.weight < 1e-3


@pytest.fixture(scope="module")
def nile():
    return ssf.auto(ssf.datasets.load("nile"))


@pytest.fixture(scope="module")
def bank():
    return ssf.FilterBank(10 + np.random.default_rng(2).normal(size=600), 1).fit()


@pytest.mark.parametrize("name", ["nile", "bank"])
def test_a_forecasts_limits_have_their_pvalue_and_far_values_go_on_falling(name, request):
    online = request.getfixturevalue(name).online()
    mean, _, lower, upper = online.get_forecast(1, alpha=0.02).iloc[0]
    assert_allclose([online.check(y).pvalue for y in (lower, upper)], 0.02, rtol=1e-3)
    far = [online.check(mean + k * (upper - mean)) for k in (1, 1.5, 3, 10, 100, 1e4)]
    assert np.isfinite([found.log_density for found in far]).all()
    assert (np.diff([found.scores.item() for found in far]) > 0).all()


def test_auto_shows_its_innovation_and_sets_an_outlier_aside(nile, tmp_path):
    online = nile.online()
    for value, weight in ((850.0, 1), (9000.0, 0), (np.nan, 0), (800.0, 1)):
        expected = value - online.forecast(1).iloc[0]
        online.update(value)
        online.save(tmp_path / "state")
        for one in (online, ssf.load(tmp_path / "state")):
            assert_allclose(one.innovation, [expected])
            assert one.weight == weight


def test_autos_counts_have_their_own_chances():
    online = ssf.auto(np.random.default_rng(3).poisson(0.8, 60).astype(float)).online()
    chances = np.exp([online.check(count).log_density for count in range(30)])
    assert chances.sum() == pytest.approx(1)
    assert online.check(4).pvalue == pytest.approx(2 * chances[4:].sum(), rel=1e-3)
    assert 0 < online.check(200).pvalue < 1e-12
