"""How far each kernel is from one core's arithmetic limit, as that limit's time over the kernel's.

The limit is the longer of two times, both measured here: the recursion's multiply-adds at the peak rate of
independent vector instructions, and one dependent multiply-add for each date. The count leaves out zeros of
the matrices, padding, and the covariance in steady state. It makes no use of symmetry. The smoother
is timed on dense matrices.
"""

from functools import partial

import numba
import numpy as np

import ssfilters as ssf
from benchmarks.measure import Row, duration, race
from benchmarks.workloads import WORKLOADS
from ssfilters._numba.lanes import LANES, aligned_zeros, fma, load, store
from ssfilters.core.algorithm import Detail
from ssfilters.core.fixed import Labels
from ssfilters.kernels.fast_loop import STEADY
from ssfilters.kernels.smoother import smooth_backward
from ssfilters.testbeds import shallow_water

ROUNDS = 200_000
# Additions and multiplications for one layer of one cell at one step, counted in `shallow_water`.
OCEAN_OPERATIONS = 79


def _independent(ten):
    """Return a loop of six chains, which fit AVX2's registers, or of the ten that keep AVX-512 busy."""

    @numba.njit
    def loop(data, rounds):
        a, b, c, d, e = load(data, 0), load(data, 8), load(data, 16), load(data, 24), load(data, 32)
        f, g, h, i, j = load(data, 40), load(data, 48), load(data, 56), load(data, 64), load(data, 72)
        for _ in range(rounds):
            a, b, c = fma(a, 0.9, 1.0), fma(b, 0.9, 1.0), fma(c, 0.9, 1.0)
            d, e, f = fma(d, 0.9, 1.0), fma(e, 0.9, 1.0), fma(f, 0.9, 1.0)
            if ten:
                g, h, i, j = fma(g, 0.9, 1.0), fma(h, 0.9, 1.0), fma(i, 0.9, 1.0), fma(j, 0.9, 1.0)
        store(data, 0, fma(fma(a, b, c), fma(d, e, f), fma(g, h, fma(i, j, 1.0))))

    return loop


@numba.njit
def _dependent(data, rounds):
    a = load(data, 0)
    for _ in range(rounds):
        a = fma(a, 0.9, 1.0)
    store(data, 0, a)


def _counts(engine):
    """Return the multiply-adds of a date that moves the mean alone, and of one with the covariance."""
    system, m, p = engine.work.system, engine.work.states, engine.work.series
    design, transition = np.count_nonzero(system.design[0]), np.count_nonzero(system.transition[0])
    mean = design + transition + p * (m + p)
    return mean, mean + 2 * transition * m + design * (m + p) + sum((m + i) ** 2 for i in range(p))


def run():
    data = aligned_zeros(10 * LANES)
    loops = _independent(False), _independent(True), _dependent
    six, ten, chained = race(*(partial(loop, data, ROUNDS) for loop in loops)) / ROUNDS
    each = min(six / 6, ten / 10) / LANES
    yield Row(
        "the core",
        f"{1e-9 / each:.3g} multiply-adds a nanosecond, or a dependent one in {1e9 * chained:.2g} ns",
    )

    def share(work, dates, seconds):
        return f"{max(work * each, dates * chained) / seconds:.1%} of {duration(seconds)}"

    for name, build in WORKLOADS.items():
        model, params = build()
        kalman = ssf.Kalman(model)
        whole, engine = kalman.filter(params).__fit__().passes.fixed, kalman.__problem__().engine
        kalman.score(params)
        fast, origin, dates, m = engine.fast, engine.start.flat, model.nobs, model.k_states
        (mean, full), steady = _counts(engine), int(np.sum(fast._taped.tape.modes == STEADY))
        opened, work = whole.open(model.endog, Detail.NOTHING, Labels()), full * dates
        squares, rows = np.full((3, dates + 1, m, m), 0.1 / m), np.ones((2, dates + 1, m))
        times = race(
            lambda: fast.loglike(origin),
            lambda: fast.gradient(origin),
            lambda: (opened.restore(whole.start), opened.run()),
            lambda: smooth_backward(
                squares[0, 1:], rows[0, 1:], squares[1, 1:], rows[1], squares[2], np.eye(m)
            ),
        )
        quick = work - steady * (full - mean)
        shares = zip(
            ("likelihood", "with gradient", "general loop", "smoother"),
            (quick, 2 * quick, work, (2 * m**3 + m**2) * dates),
            (dates, 2 * dates, dates, dates),
            times,
            strict=True,
        )
        yield Row(name, "; ".join(f"{kernel} {share(*figures)}" for kernel, *figures in shares))
    ocean, calm = np.zeros((3, shallow_water.LAYERS, 140, 180)), np.zeros(140)
    (seconds,) = race(lambda: shallow_water.integrate(ocean, shallow_water.coriolis(140), calm, 100))
    yield Row("100 steps of the ocean", share(100 * ocean[0].size * OCEAN_OPERATIONS / 2, 0, seconds))
