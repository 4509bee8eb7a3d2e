"""Alarms come at the rate that was set, once for an event, and are saved with any filter."""

import copy
import pickle

import numpy as np
import pytest
from scipy import signal

import ssfilters as ssf
from ssfilters.alarms import step
from ssfilters.io.saved import read_saved, write_arrays
from tests.alarms.test_check import counts, level, regimes, robust, sensors


def kinds_by_step(scores, rate=0.001):
    """Return what each step raises on streams of scores, which are the columns."""
    states, raised = step.first_states(rate, scores.shape[1]), np.empty(scores.shape, np.int64)
    for row, found in zip(scores, raised, strict=True):
        step.advance(states, row, row.clip(-1e9, 1e9), found)
    return raised


STREAMS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "heavy": lambda rng, shape: 3 * rng.standard_t(3, shape),
    "skewed": lambda rng, shape: rng.lognormal(size=shape),
    "narrow": lambda rng, shape: 0.2 * rng.normal(size=shape),
    "correlated": lambda rng, shape: signal.lfilter([1], [1, -0.5], rng.normal(size=shape), axis=0),
}


@pytest.mark.parametrize("name", STREAMS)
@pytest.mark.parametrize("rate", [0.01, 0.002])
def test_the_rate_holds_whatever_the_scores_are(name, rate):
    scores = STREAMS[name](np.random.default_rng(0), (round(30 / rate), 60))
    later = kinds_by_step(np.ascontiguousarray(scores), rate)[round(10 / rate) :]
    # 1,200 alarms are due, with a standard error under 3%.
    assert np.mean(later != step.NONE) == pytest.approx(rate, rel=0.15)


def test_the_rate_holds_from_the_start_under_a_right_model():
    raised = kinds_by_step(np.random.default_rng(1).normal(size=(1000, 1000)))
    assert np.mean(raised != step.NONE) == pytest.approx(0.001, rel=0.15)


@pytest.mark.parametrize(("shift", "factor"), [(1.5, 1), (-5, 1), (0, 3), (0, 0.3), (0, 0)])
def test_a_lasting_change_raises_about_one_alarm(shift, factor):
    scores = np.random.default_rng(2).normal(size=(2300, 100))
    scores[2000:] = shift + factor * scores[2000:]
    alarms = kinds_by_step(scores)[2000:] != step.NONE
    assert alarms[:40].any(axis=0).mean() > 0.9
    # 0.3 false ones are due.
    assert alarms.sum(axis=0).mean() < 1.5


def test_a_wild_value_does_not_hide_later_outliers():
    scores = np.random.default_rng(3).normal(size=(900, 100))
    scores[300], scores[600] = np.inf, 10
    assert np.mean(kinds_by_step(scores)[[300, 600]] == step.ODD, axis=1).min() > 0.9


@pytest.mark.parametrize(
    ("shift", "factor", "kind"),
    [(4, 1, "shift up"), (-4, 1, "shift down"), (0, 4, "variance up"), (0, 0.1, "variance down")],
)
def test_an_event_shows_what_it_turns_out_to_be(shift, factor, kind):
    online = ssf.LinearModel([0.0], design=1, transition=0, obs_cov=1, state_cov=0).filter().online()
    online.set_alarms()
    raised = []
    usual = np.tile([1.0, -1.0], 15)
    for value in np.r_[usual, shift + factor * usual]:
        online.update(value)
        raised += online.alarms.raised.values()
    assert len(raised) == 1
    assert online.alarms.ongoing == {"y": kind}


def test_a_change_of_variance_shows_although_the_filter_follows_it():
    results, rng, found = robust(level()).filter(), np.random.default_rng(6), 0
    for _ in range(10):
        online = results.online()
        online.set_alarms()
        for value in np.r_[rng.normal(0, 1, 200), rng.normal(0, 4, 40)]:
            online.update(value)
        found += online.alarms.ongoing == {"y": "variance up"}
    assert found >= 8


def test_a_stream_that_wakes_after_a_long_sleep_is_not_muted_for_ever():
    scores = np.random.default_rng(7).normal(size=(6000, 20))
    scores[:2000] = 0
    assert np.mean(kinds_by_step(scores, 0.01)[4000:] != step.NONE) == pytest.approx(0.01, rel=0.2)


def test_units_do_not_matter():
    scores = np.random.default_rng(8).standard_t(3, (500, 5))
    states, raised = step.first_states(0.01, 5), np.empty(scores.shape, np.int64)
    for row, found in zip(scores, raised, strict=True):
        step.advance(states, row, 1e-200 * row, found)
    np.testing.assert_array_equal(raised, kinds_by_step(scores, 0.01))


FILTERS = {
    "robust": lambda: robust(level()).filter(),
    "counts": lambda: counts().filter(),
    "regimes": lambda: regimes([level(), level(obs_cov=2.0)]).filter(),
    "live": lambda: sensors().filter(),
    "auto": lambda: ssf.auto(np.random.default_rng(4).normal(6, 2, 40)),
}


@pytest.mark.parametrize("name", FILTERS)
def test_a_stream_with_saves_between_equals_one_without(name, tmp_path):
    results, values = FILTERS[name](), np.random.default_rng(5).poisson(6, 60).astype(float)
    values[[10, 50]], path = (np.nan, 5000), tmp_path / "state"
    whole, resumed = results.online(), results.online()
    for online in (whole, resumed):
        online.set_alarms(0.01)
    for t, value in enumerate(values):
        for online in (whole, resumed):
            online.update(value, *(40.0 + t, "wheel") * (name == "live"))
        if t % 25 == 0:
            resumed.save(path)
            resumed = copy.copy(pickle.loads(pickle.dumps(ssf.load(path))))
        assert repr(resumed.alarms) == repr(whole.alarms)
        assert t != 50 or whole.alarms.ongoing
    np.testing.assert_allclose(resumed.alarms.__pack__(), whole.alarms.__pack__(), rtol=1e-9)


def test_a_late_reading_raises_its_own_sensors_alarm():
    live = sensors().filter().online(window=2.0)
    live.set_alarms()
    live.update(live.predict(41.0)[0][:2], 41.0, "gps")
    assert not live.alarms.raised
    live.update(50.0, 40.0, "wheel")
    assert live.alarms.raised == {"wheel": "outlier"}


def test_a_check_or_a_failed_update_leaves_the_alarms():
    online = counts().filter().online()
    online.set_alarms()
    before = online.alarms
    online.check(500)
    with pytest.raises(ValueError, match="whole"):
        online.update(0.5)
    assert online.alarms is before
    online.set_alarms(None)
    assert online.alarms is None


@pytest.mark.parametrize("rate", [0, 0.5, np.nan, "1%"])
def test_a_rate_out_of_range_is_refused(rate):
    with pytest.raises(ValueError, match="share of values"):
        level().filter().online().set_alarms(rate)


def test_damaged_alarms_are_refused(tmp_path):
    online, path = level().filter().online(), tmp_path / "state"
    online.set_alarms()
    online.save(path)
    _, kind, version, arrays = read_saved(path)
    write_arrays(path, kind, version, arrays | {"alarms": arrays["alarms"][:, :9]})
    with pytest.raises(ValueError, match="damaged"):
        ssf.load(path)


def test_a_glitch_neither_is_muted_by_a_mild_event_nor_blinds_the_alarms():
    y = np.random.default_rng(5).normal(size=900)
    y[400], y[410], y[700] = 5.5, 1e4, -12
    online, raised = ssf.StructuralModel(y[:300] + 0.1 * np.cumsum(y[:300]), "level").fit().online(), []
    online.set_alarms(rate=0.001)
    for t in range(300, 900):
        online.update(y[t] + 0.1 * y[:300].sum())
        raised += [t] * bool(online.alarms.raised)
    assert {400, 410, 700} <= set(raised)
