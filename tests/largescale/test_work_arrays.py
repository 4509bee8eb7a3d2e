"""A function may return the same array at each call, and may change its arguments."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

from ssfilters import largescale as ls

RNG = np.random.default_rng(0)
T, Z, ROWS, Y = (RNG.normal(size=shape) for shape in ((6, 6), (3, 6), (4, 6), (12, 3)))
T, COV, LINE = 0.4 * T, np.eye(6) + 0.5, np.arange(6)


def tidy(function):
    return function


def untidy(function):
    """Return the function as a wrapper of Fortran might be: it has one output, and spoils its inputs."""
    outputs = {}

    def wrapped(*arguments):
        result = np.asarray(function(*arguments))
        (out := outputs.setdefault(result.shape, np.empty(result.shape)))[...] = result
        for argument in arguments:
            if isinstance(argument, np.ndarray | xr.DataArray):
                argument *= np.nan
        return out

    return wrapped


def simulator(wrap, **options):
    return ls.Simulator(wrap(lambda x, t: T @ np.asarray(x)), wrap(lambda x, w, t: T.T @ w), **options)


def linear(wrap, matrix):
    return LinearOperator(matrix.shape, wrap(lambda x: matrix @ x), wrap(lambda w: matrix.T @ w), dtype=float)


def assimilation(wrap, gain, operator=None, **options):
    return ls.Assimilation(simulator(wrap), ROWS[0], operator or linear(wrap, Z), gain, **options)


FILTERS = {
    "ensemble": lambda wrap: ls.EnsembleFilter(simulator(wrap), ROWS, wrap(lambda x: Z @ x), 1.0),
    "local": lambda wrap: ls.EnsembleFilter(simulator(wrap), ROWS, linear(wrap, Z), 1.0, locations=LINE),
    "xarray": lambda wrap: ls.EnsembleFilter(simulator(wrap, like=xr.DataArray(LINE)), ROWS, Z, 1.0),
    "evolving": lambda wrap: assimilation(wrap, ls.EvolvingGain(ROWS, LINE, 1.0, cov=linear(wrap, COV))),
    "spsa": lambda wrap: assimilation(wrap, ls.SubspaceGain(ROWS.T, obs_var=1.0), wrap(lambda x: Z @ x)),
    "adjoint": lambda wrap: assimilation(
        wrap, ls.CovarianceGain(linear(wrap, COV), 1.0, wrap(np.diag)), adapt="adjoint"
    ),
    "own_gain": lambda wrap: assimilation(
        wrap, SimpleNamespace(parts=wrap(lambda v, view: 0.1 * Z.T[None] @ v))
    ),
}


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_gives_what_it_does_with_tidy_functions(name):
    found, expected = (FILTERS[name](wrap).run(Y, wrap(lambda t, x: 0), keep=True) for wrap in (untidy, tidy))
    assert np.isfinite(expected.states).all()
    assert_allclose(found.states, expected.states)
    assert_allclose(found.history["innovation_rms"], expected.history["innovation_rms"])


def test_an_executors_runs_are_copied_where_they_are_made():
    with ThreadPoolExecutor(1) as pool:
        assert_allclose(simulator(untidy, executor=pool).advance(ROWS, 0), ROWS @ T.T)


def test_modes_are_those_of_the_matrix():
    expected = np.linalg.svd(T)[1][:2]
    assert_allclose(ls.singular_modes(simulator(untidy), ROWS[0], 2).growth, expected, rtol=1e-4)
    found = ls.sample_errors(simulator(untidy), ROWS[0], 6, follow=False)
    assert_allclose(found.growth.prod(), abs(np.linalg.det(T)), rtol=1e-4)


def test_the_state_that_step_returns_is_the_callers():
    filter_ = FILTERS["spsa"](tidy)
    filter_.step(Y[0])[:] = np.nan
    assert np.isfinite(filter_.state).all()


def test_tuning_keeps_each_cycles_values_and_operator():
    pairs, values, design = [(y, np.roll(Z, t, 1)) for t, y in enumerate(Y)], np.empty(3), np.empty((3, 6))

    def refilled():
        for values[:], design[:] in pairs:
            yield values, design

    found, expected = (assimilation(tidy, ls.Nudging(0.1)).tune(given, 3) for given in (refilled(), pairs))
    assert found.tuning.criterion == expected.tuning.criterion


def test_a_ship_whose_position_is_changed_in_place_moves():
    state, place = xr.DataArray(np.zeros(3), {"x": [0.0, 1, 2]}), np.zeros(1)
    filter_ = ls.Assimilation(ls.Simulator(lambda x, t: x), state, None, ls.Nudging(1.0), adapt=None)
    observed = xr.DataArray([5.0], {"x": ("ship", place)}, "ship")
    filter_.step(observed)
    observed["x"].values[:] = 2
    assert_allclose(filter_.step(observed), [5, 0, 5])
