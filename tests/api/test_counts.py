"""Counts by every route: each verb on each kind of model, new data, files, many series and bad input."""

import contextlib
import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import ssfilters as ssf
from tests.api import test_table as table

RNG = np.random.default_rng(0)
TRIALS = pd.Series(RNG.integers(20, 40, len(table.INDEX)), table.INDEX, name="size")
COUNTS = table.Y.apply(
    lambda y: np.where(y.isna(), np.nan, RNG.binomial(TRIALS, stats.norm.cdf(y.fillna(0) / 4)))
)
Y, PAST, NEXT = COUNTS["a"], table.PAST, table.NEXT
# The kind of model, the name of the sizes, the other arguments, and a filter to take.
CASES = [
    ("structural", None, {"family": "negative_binomial"}, ssf.Kalman),
    ("own structural", "exposure", {"kappa": None}, ssf.Kalman),
    ("arima", "trials", {"family": "binomial"}, ssf.GainScaled),
    ("varmax", "trials", {"family": "binomial"}, ssf.Kalman),
    ("factor", "exposure", {}, ssf.Kalman),
    ("subclass", "exposure", {}, ssf.Kalman),
    ("linear", None, {"noise": True, "exposure": 15}, lambda model: ssf.AdaptiveGain(model, 0.01)),
    ("dated", None, {"noise": True}, lambda model: table.FadingMemory(model, 0.95)),
    ("continuous", "exposure", {"noise": True}, ssf.Kalman),
]
# Of the parameters that the table holds: counts have no noise, and need some other to be free.
FREED = ("sigma2.irregular", "sigma2.a", "L1.f1.f1", "origin")
REFUSALS = {"criteria": "fitted by their likelihood", "horizon": "fitted by their likelihood"}


class CountCell(table.Cell):
    def __init__(self, model, sized, options, inner, folder):
        kind, self._sized, self._options, self._inner = table.MODELS[model], sized, options, inner
        held = {name: value for name, value in kind.held.items() if name not in FREED}
        own = SimpleNamespace(
            build=kind.build,
            data=COUNTS if kind.data.ndim > 1 else Y,
            extras=lambda rows: kind.extras(rows) | ({sized: TRIALS[rows]} if sized else {}),
            logs=False,
            held=held,
        )
        super().__init__("given counts", own, folder)

    def _filter_on(self, name, y, extras):
        sizes = {self._sized: extras.pop(self._sized).to_numpy()} if self._sized else {}
        return ssf.Counts(self._inner(self._kind.build(y, **extras)), **sizes, **self._options)

    def _free_name(self):
        return [name for name in self._results.params.index if name not in self._results.fixed_params][-1]

    def smooth(self):
        if not all(rule.is_kalman for rule in self._results.__fit__().passes.fixed.rules):
            return super().smooth()
        # Hindsight takes the earlier counts anew, which moves the last state too, but only a little.
        gaps = self._results.smoothed_state[:, -1] - self._results.filtered_state[:, -1]
        assert (np.abs(gaps) <= np.sqrt(np.diag(self._results.smoothed_state_cov[..., -1])) + 1e-9).all()
        assert np.isfinite(self._results.smoothed_state_cov).all()

    def test_gain(self):
        if "kappa" not in self._filter.param_names:
            with pytest.raises(NotImplementedError, match="can make its gain Kalman's"):
                self._results.test_gain(1)
            return
        with self._filter.fix_params({"kappa": 1}):
            ratio = 2 * (self._filter.fit().llf - self._results.llf)
        assert self._results.test_gain(1, seed=0).statistic == pytest.approx(-ratio, abs=0.05)


@pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore:The likelihood of .* is not smooth"
)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case[0])
def test_each_verb_works_or_says_why_not(case, tmp_path, subtests):
    cell = CountCell(*case, tmp_path)
    with cell._filter.fix_params(cell._held):
        cell.fit()
        for verb in table.VERBS[1:]:
            why = REFUSALS.get(verb)
            outcome = pytest.raises(NotImplementedError, match=why) if why else contextlib.nullcontext()
            with subtests.test(verb), outcome:
                getattr(cell, verb)()


def level(y=Y):
    return sm.tsa.UnobservedComponents(y, "local level")


def changed(values, value):
    return values.astype(float).mask(values.index == "2001-04-01", value)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (changed(Y, -1), {}, "'a' is -1 at 2001-04.*cannot be negative"),
        (changed(Y, 2.5), {}, "'a' is 2.5 at 2001-04.*whole number"),
        (changed(Y, 1e30), {}, r"'a' is 1e\+30 at 2001-04.*lost in rounding"),
        (changed(Y, 41), {"family": "binomial", "trials": 40}, "41 at 2001-04.*more than its 40 trials"),
        (Y, {"family": "binomial", "trials": changed(TRIALS, 40.5)}, "trials is 40.5 at 2001-04"),
        (Y, {"exposure": changed(TRIALS, 0)}, "at 2001-04.*exposure is 0"),
        (Y, {"exposure": changed(TRIALS, -2)}, "exposure is -2 at 2001-04"),
        (Y, {"exposure": TRIALS.drop("2001-04-01")}, "exposure is missing at 2001-04"),
        (Y, {"exposure": TRIALS.shift(100, "QS")}, "exposure must have the dates"),
        (Y, {"exposure": [1, 2]}, "a row for each of the 39 dates"),
        (Y, {"family": "binomial"}, "needs trials"),
        (Y, {"trials": 40}, "trials are for family='binomial'"),
        (Y, {"dispersion": 1}, "dispersion is for"),
        (Y, {"family": "gamma"}, "poisson"),
        (Y, {"kappa": 2}, "between 0 and 2"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        ssf.Counts(level(y), **options)


@pytest.mark.parametrize(("value", "message"), [(-1.0, "negative"), (0.5, "whole"), (41.0, "40 trials")])
def test_new_data_are_checked_by_every_route(value, message):
    results = ssf.Counts(level(Y[PAST]), "binomial", trials=40).filter([0.01])
    new, online = pd.Series([value], Y.index[NEXT][:1]), results.online()
    for route in (results.append, results.extend, results.apply, results.model.clone, online.update):
        with pytest.raises(ValueError, match=f"at 2009-01.*{message}"):
            route(new)
    online.update(Y.iloc[table.DATES])
    assert_allclose(online.llf, results.append(Y[NEXT][:1]).llf)


def test_sizes_are_matched_by_their_labels_and_needed_for_new_dates():
    results = ssf.Counts(level(Y[PAST]), exposure=TRIALS[::-1]).filter([0.01])
    assert results.llf == ssf.Counts(level(Y[PAST]), exposure=TRIALS[PAST].to_numpy()).filter([0.01]).llf
    assert_allclose(results.forecast(3, exposure=TRIALS), results.forecast(3, exposure=1) * TRIALS[NEXT])
    for route in (
        lambda: results.forecast(3),
        lambda: results.append(Y[NEXT]),
        lambda: results.online().update(1),
    ):
        with pytest.raises(ValueError, match="pass exposure="):
            route()
    with pytest.raises(ValueError, match="built without"):
        ssf.Counts(level(Y[PAST])).filter([0.01]).append(Y[NEXT], exposure=2)
    model, sizes = table.MODELS["factor"].build(COUNTS), pd.DataFrame({"b": 2 * TRIALS, "a": TRIALS})
    for named, bare in ((sizes, sizes[["a", "b"]].to_numpy()), ({"b": 2, "a": 1}, [1, 2])):
        assert len({ssf.Counts(model, exposure=e).loglike([0.5, 0.5, 0.9]) for e in (named, bare)}) == 1


@pytest.mark.filterwarnings("ignore")
def test_an_absent_date_and_one_with_no_trials_are_gaps():
    gap, kept = ssf.Counts(level(changed(Y, np.nan)), "binomial", trials=TRIALS), Y.index != "2001-04-01"
    absent = ssf.Counts(level(Y[kept]), "binomial", trials=TRIALS[kept].to_numpy())
    idle = ssf.Counts(level(changed(Y, 0)), "binomial", trials=changed(TRIALS, 0))
    assert gap.loglike([0.01]) == absent.loglike([0.01]) == idle.loglike([0.01])
    assert idle.filter([0.01]).get_prediction().summary_frame().loc["2001-04-01"].tolist() == [0, 0, 0, 0]


def test_the_models_noise_stays_at_zero_unless_it_is_asked_for():
    results = ssf.Counts(level(Y[PAST])).fit()
    later = results.append(Y[NEXT], refit=True), results.model.clone(Y).fit()
    assert [r.fixed_params for r in (results, *later)] == [["sigma2.irregular"]] * 3
    assert_allclose(later[0].llf, ssf.Counts(sm.tsa.UnobservedComponents(Y, "random walk")).fit().llf)
    assert ssf.Counts(level(), noise=True).fit().fixed_params == []


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ssf.Counts(table.MODELS["nonlinear"].build(Y)), "is not linear"),
        (lambda: ssf.Counts(sm.tsa.SARIMAX(Y, order=(0, 1, 1), simple_differencing=True)), "differences"),
        (lambda: ssf.Counts(ssf.Robust(level())), "one predictive distribution"),
        (lambda: ssf.Counts(ssf.ConstantGain(level())), "changes with the mean"),
        (lambda: ssf.Counts(ssf.Counts(level())), "outermost"),
        (lambda: ssf.Robust(ssf.Counts(level())), "outermost"),
    ],
)
def test_what_does_not_combine_says_why(build, message):
    with pytest.raises(TypeError, match=message):
        build()


def test_what_rests_on_normal_data_is_refused():
    results = ssf.Counts(level()).fit()
    for verb in (
        results.impulse_responses,
        results.export,
        results.model.simulation_smoother,
        lambda: results.news(results),
        lambda: results.cov_params_oim,
        lambda: results.smoothed_measurement_disturbance,
    ):
        with pytest.raises(NotImplementedError, match="count"):
            verb()


def test_the_online_filter_reports_in_counts():
    whole = ssf.Counts(level(), exposure=TRIALS).filter([0.01])
    online = pickle.loads(pickle.dumps(ssf.Counts(level(Y[:-1]), exposure=TRIALS).filter([0.01]).online()))
    for t in (-2, -1):
        if t == -1:
            online.update(Y.iloc[t], exposure=TRIALS.iloc[t])
        assert_allclose(online.innovation, whole.forecasts_error[:, t])
        assert_allclose(online.innovation_cov, whole.forecasts_error_cov[..., t])
    assert_allclose(online.get_forecast(2, exposure=9), whole.get_forecast(2, exposure=9).summary_frame())


def saved_filter(y, exposure):
    return ssf.Counts(
        level(y), "negative_binomial", exposure, kappa=0.9, dispersion=0.2, steady_mean=False
    ).filter([0.05])


def test_a_saved_file_still_opens():
    """It holds `saved_filter([4, 0, 7], [1, 2, 3]).online()`."""
    online = ssf.load(Path(__file__).parent / "saved" / "counts_v2.npz")
    online.update(5, exposure=2)
    whole = saved_filter([4, 0, 7, 5], [1, 2, 3, 2])
    assert_allclose([online.llf, *online.state], [whole.llf, *whole.filtered_state[:, -1]], rtol=1e-6)


def test_a_backtest_scores_the_counts_own_probabilities():
    filter_ = ssf.Counts(level(), "binomial", trials=TRIALS)
    found = ssf.backtest(filter_, table.DATES, estimation_error=False).forecasts
    whole = filter_.filter(ssf.Counts(level(Y[PAST]), "binomial", trials=TRIALS).fit().params)
    assert_allclose(found["log_density"], whole.llf_obs[NEXT], rtol=1e-4)
    chances = whole.get_prediction(table.DATES).cdf(np.arange(41)).to_numpy()
    exact = np.sum((chances - (np.arange(41) >= Y[NEXT].to_numpy()[:, None])) ** 2, axis=1)
    assert_allclose(found["crps"], exact, rtol=0.01)


def test_the_posterior_is_the_likelihood_times_the_prior_and_its_draws_are_counts():
    filter_, prior = ssf.Counts(level(), exposure=TRIALS), stats.expon(scale=0.05)
    samples = filter_.sample(300, 200, 1, {"sigma2.level": prior}, seed=0)
    grid = np.linspace(1e-5, 0.4, 400)
    weights = prior.pdf(grid) * np.exp([filter_.loglike([value]) for value in grid])
    drawn, mean = samples.posterior["sigma2.level"].to_numpy(), np.average(grid, weights=weights)
    assert abs(drawn.mean() - mean) < 0.35 * drawn.std()
    predicted = samples.posterior_predictive["y"].to_numpy()[0][:, Y.notna()]
    assert_allclose(
        predicted[:, 5:].mean(), filter_.filter([mean]).predict()[Y.notna()][5:].mean(), rtol=0.03
    )
    limits = filter_.posterior_forecast(samples, 2, draws=10, exposure=30).iloc[:, 2:]
    for counts in (predicted, limits, filter_.sample_prior(5, seed=0).prior_predictive["y"]):
        assert_array_equal(counts, np.abs(np.round(counts)))


def test_pooled_counts_maximise_the_summed_likelihood_and_keep_a_series_of_zeros():
    rng = np.random.default_rng(0)
    sizes, rates = rng.integers(1, 4, (32, 6)), np.exp(rng.normal(0, 0.3, (32, 6)).cumsum(axis=0))
    wide = pd.DataFrame(rng.poisson(sizes * rates) * (np.arange(6) > 0), dtype=float)
    wide.iloc[30:], wide.iloc[:4, 5] = np.nan, np.nan
    long = (
        pd.DataFrame({"y": wide.unstack(), "size": sizes.T.ravel()}).rename_axis(["name", "t"]).reset_index()
    )
    options = {"by": "name", "date": "t", "exposure": "size", "forecast": 2}
    many = ssf.fit_many(long, "level", "poisson", pooled=True, **options)
    filters = [ssf.Counts(level(wide[i][:30]), exposure=sizes[:30, i]) for i in wide]
    best = optimize.minimize_scalar(lambda v: -sum(f.loglike([v]) for f in filters), bounds=(0.01, 1))
    assert many.errors == {}
    assert many.table["converged"].all()
    assert_allclose(many.table["sigma2.level"], best.x, rtol=2e-3)
    expected = filters[3].filter([best.x]).forecast(2, exposure=sizes[30:, 3])
    assert_allclose(many.forecasts.loc[3, "mean"], expected, rtol=2e-3)
    own = ssf.fit_many(
        long[long["name"] > 2], "level", "negative_binomial", pooled=["sigma2.level"], **options
    ).table
    assert (own["sigma2.level"].nunique(), own["sigma2.irregular"].max()) == (1, 0)
    with pytest.raises(ValueError, match="exposure needs one of the filters"):
        ssf.fit_many(long, "level", "kalman", **options)


def test_a_forecast_warns_from_the_step_where_the_mean_passes_the_upper_limit():
    results = ssf.Counts(sm.tsa.UnobservedComponents([900, 1000, 1100], "random walk")).filter([2.0])
    rates = [stats.lognorm(np.sqrt(2.0 * step)) for step in range(1, 13)]
    first = 1 + np.argmax([rate.mean() > rate.ppf(0.975) for rate in rates])
    for source in (results, results.online()):
        with pytest.warns(ssf.DataNotice, match=f"From step {first} on"):
            source.forecast(12)


@pytest.mark.filterwarnings("ignore:The fit did not converge", "ignore:The smoothing of the counts")
def test_huge_counts_are_fitted_as_their_logarithms_are():
    logs = 27 + 0.01 * np.random.default_rng(0).standard_normal(40).cumsum()
    results = ssf.Counts(sm.tsa.UnobservedComponents(np.rint(np.exp(logs)), "random walk")).fit()
    # Each log probability is rounded by about 0.002, which can move the maximum by 1.4%.
    assert results.params[0] == pytest.approx(np.mean(np.diff(logs) ** 2), rel=0.02)
