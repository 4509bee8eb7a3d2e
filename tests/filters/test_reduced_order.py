"""Gains from leading modes, and the reports that certify them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg

import ssfilters as ssf
from ssfilters.testbeds import three_oscillators
from tests import reference
from tests.examples import level

SUM = np.array([[1.0, 1.0]])
SHIFT = np.array([[0.0, 3.0], [0.0, 0.0]])


def turned(first, second):
    return np.diag([first, second]) @ np.array([[1, 1], [-1, 1]]) / np.sqrt(2)


def noise_free_errors(transitions, designs, dates, **options):
    """Return the norm of a filter's error on a path without noise."""
    transitions, designs = np.atleast_3d(transitions), np.atleast_3d(designs)
    start = np.cos(np.arange(len(transitions)) + 1.0)
    # The error does not depend on the path, so the true state is zero and the filter starts away from it.
    model = ssf.LinearModel(
        np.zeros((dates, len(designs))),
        design=designs,
        transition=transitions,
        obs_cov=1,
        state_cov=1,
        initial_state=start,
        initial_cov=1,
    )
    return np.linalg.norm(ssf.ReducedOrder(model, **options).filter().filtered_state, axis=0)


def test_one_mode_removes_the_error_of_a_shift():
    report = ssf.reduced_stability(SHIFT, SUM)
    assert (report.rank, report.rule, report.margin) == (1, "σ‖KₑZ‖ < 1", 1)
    assert_allclose(report.closed_loop, 0, atol=1e-15)
    assert len(report.plot().axes) == 2


@pytest.mark.parametrize("second", [0.5, 0.8])
def test_the_turned_example(second):
    modal, inverse = (
        ssf.reduced_stability(turned(1.5, second), SUM, 1, gain=gain) for gain in ("modal", "inverse")
    )
    assert_allclose(np.sort(np.abs(linalg.eigvals(modal.closed_loop))), [0, 2**0.5 * second], atol=1e-12)
    assert modal.stable == (second < 2**-0.5)
    assert modal.s_detectable
    assert_allclose(inverse.margin, 1 - second)
    assert_allclose(noise_free_errors(turned(1.5, second), SUM, 6, rank=2, gain="lagged")[1:], 0, atol=1e-14)


def test_a_smaller_coefficient_is_stable_where_the_paper_says_that_none_is():
    report = ssf.reduced_stability(turned(1.5, 0.8), SUM, 1, scales=[0.5])
    assert report.stable
    assert_allclose(report.spectral_radius, 0.6**0.5)


def test_alternating_shifts_grow_unless_corrected():
    transitions = np.dstack([SHIFT, SHIFT.T] * 5)
    assert_allclose(ssf.reduced_stability(transitions, SUM).margin, 1)
    assert_allclose(noise_free_errors(transitions, SUM, 10, scales=1)[1:], 0, atol=1e-14)
    assert noise_free_errors(transitions, SUM, 10, scales=0)[-1] > 3**8
    with pytest.raises(ValueError, match="Eigenvalues prove nothing"):
        ssf.reduced_stability(transitions, SUM, basis="schur")


def test_the_modes_at_fault_are_named():
    transition = np.diag([1.3, 1.2, 0.5])
    blind, short = (
        ssf.reduced_stability(transition, [[1, 0, 1]], 2),
        ssf.reduced_stability(transition, np.eye(3), 1),
    )
    assert (blind.stable, blind.s_detectable, blind.unobserved) == (False, False, [1])
    assert (short.stable, short.s_detectable, short.left_out) == (False, True, [1])
    assert "left out" in " ".join(short.summary().split())
    assert ssf.reduced_stability(transition, [[1, 1, 1]], basis="schur").rank == 2
    assert ssf.reduced_stability(transition, [[1, 1, 1]], basis="schur").stable


@pytest.mark.slow
@settings(max_examples=150)
@given(
    seed=st.integers(0, 10**6),
    gain=st.sampled_from(["modal", "inverse", "lagged", "partial", "fixed"]),
    changes=st.booleans(),
)
def test_whatever_is_certified_contracts(seed, gain, changes):
    rng, dates = np.random.default_rng(seed), 40 if changes else 400
    m, count = rng.integers(2, 5), dates if changes else 1
    values = np.r_[rng.uniform(1, 2), rng.uniform(0, rng.choice([0.05, 0.3, 0.9]), m - 1)]
    turns = np.linalg.qr(rng.standard_normal((2, count, m, m)))[0]
    transitions, designs = (
        np.moveaxis(turns[0] * values @ turns[1], 0, -1),
        rng.standard_normal((rng.integers(1, m + 1), m, count)),
    )
    report = ssf.reduced_stability(transitions, designs, gain=gain)
    if report.stable and report.margin > 0.02:
        errors = noise_free_errors(
            transitions, designs, dates, rank=report.rank, gain=gain, scales=None if gain == "lagged" else 1
        )
        assert errors[-1] <= 1e3 * errors[: m + 1].max() * (1 - report.margin / 2) ** (dates - m - 1) + 1e-12
        if "radius" not in report.rule and gain in ("modal", "inverse", "fixed"):
            assert (errors[1:] <= (1 - report.margin) * errors[:-1] * (1 + 1e-9) + 1e-13).all()


@pytest.mark.slow
def test_the_oscillators_figures():
    model = three_oscillators().model
    report = ssf.ReducedOrder(model, 3, gain="fixed", scales=1).filter().stability()
    assert_allclose(report.values, [20.008, 19.910, 19.656, 0.0509, 0.0502, 0.0500], rtol=1e-3)
    assert_allclose(report.gain.ravel(), [0.33882, 0.30676, 0.33523, 0.30380, 0.32595, 0.29614], atol=1e-5)
    assert_allclose(report.spectral_radius, 1.0000076, atol=1e-7)
    assert not report.stable
    assert report.unobserved == [0, 1, 2]
    unit, quiet = three_oscillators(state_cov=1.0).model, three_oscillators(noisy=False).model
    errors = [
        ssf.sensitivity(assumed, actual).steady["actual"]
        for assumed, actual in ((model, model), (unit, model), (unit, quiet))
    ]
    assert_allclose(errors, [416, 1049, 0.0074], rtol=0.01)


def test_six_free_scales_reach_the_oscillators_optimum():
    filter_ = ssf.ReducedOrder(three_oscillators(dates=3000).model, 3, gain="fixed")
    assert_allclose(filter_.start_params, [7.96, 8.42, -3.09, -3.45, -2.02, -2.25], atol=0.01)
    assert_allclose(filter_.filter(filter_.start_params).forecasts_error_cov[0, 0, -1], 1.836, atol=1e-3)


def test_on_a_local_level_it_is_exponential_smoothing():
    results = ssf.ReducedOrder(level()).fit_constrained(
        {"sigma2.irregular": 15099, "sigma2.level": 1469.1}, criterion="innovation"
    )
    y = ssf.datasets.load("nile")
    smoothed = y.ewm(alpha=results.params["theta.0"], adjust=False).mean()
    assert_allclose(results.filtered_state[0], smoothed)
    assert_allclose(results.params["theta.0"], 0.247, atol=0.002)
    assert "stable, because" in " ".join(str(results.summary()).split())


def test_scales_adapt_online():
    results = ssf.ReducedOrder(ssf.testbeds.random_walk(1.9, dates=20_000).model, rate=0.3).filter()
    assert_allclose(results.mode_scales[-1], 0.27, atol=0.02)


SYSTEM = {
    "design": [[1.0, 0.5, 0.2]],
    "transition": [[1.05, 0.3, 0], [0, 0.9, 0.2], [0.1, 0, 0.3]],
    "obs_cov": 1,
    "state_cov": 0.3,
    "initial_cov": 1,
}


def test_the_partial_gain_is_kalmans_for_the_truncated_transition():
    y = np.random.default_rng(0).standard_normal(40)
    left, values, right = np.linalg.svd(SYSTEM["transition"])
    truncated = ssf.LinearModel(y, **{**SYSTEM, "transition": left[:, :2] * values[:2] @ right[:2]}).filter(
        []
    )
    gains, model = truncated.__fit__().passes.history.gains, ssf.LinearModel(y, **SYSTEM)
    wanted = reference.run_filter(model, np.zeros(0), gain=lambda t, P, Z, F: gains[t])
    assert_allclose(
        ssf.ReducedOrder(model, 2, gain="partial", scales=1).loglike([]), wanted.llf.real, rtol=1e-10
    )


def test_the_lagged_filter_equals_its_definition_and_knows_its_error():
    rng, system = np.random.default_rng(0), {**SYSTEM, "transition": np.diag([0.95, -0.8, 0.3])}
    T, Z, truth = system["transition"], np.array(system["design"]), [rng.standard_normal(3)]
    for shock in 0.3**0.5 * rng.standard_normal((3999, 3)):
        truth.append(T @ truth[-1] + shock)
    y = np.array(truth) @ Z[0] + rng.standard_normal(4000)
    results = ssf.ReducedOrder(ssf.LinearModel(y, **system), 2, gain="lagged").filter()
    stack = np.vstack([Z, Z @ T, Z @ T @ T])
    assert results.stability().lag == 2
    assert_allclose(results.filtered_state[:, -1], T @ T @ np.linalg.solve(stack, y[-3:]))
    assert_allclose(
        np.var(results.filtered_state.T - truth, axis=0),
        np.diag(results.filtered_state_cov[..., -1]),
        rtol=0.1,
    )
    assert_allclose(np.nanvar(results.standardized_forecasts_error), 1, rtol=0.1)
