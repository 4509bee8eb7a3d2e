"""A simulator's leading modes, from its runs alone."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, svds

from ssfilters.arrays import Array, Seed
from ssfilters.io.progress import track
from ssfilters.largescale.layout import Rows
from ssfilters.largescale.simulator import Simulator


@dataclass(frozen=True)
class SampledModes:
    """A simulator's leading modes.

    Attributes
    ----------
    basis
        The modes, as orthonormal columns.
    growth
        Each one's growth over a window.
    cov
        The error covariance in their terms.
    samples
        What the last window made of the perturbations, as rows.
    """

    basis: Array
    growth: Array
    cov: Array
    samples: Array


def _size(state: Array, size: float | None) -> float:
    return size or 1e-6 * float(np.linalg.norm(state) or 1.0)


def sample_errors(
    simulator: Simulator,
    state: Rows,
    rank: int,
    iterations: int = 20,
    *,
    size: float | None = None,
    start: ArrayLike | None = None,
    follow: bool = True,
    seed: Seed = 0,
    progress: bool | None = None,
) -> SampledModes:
    """Prediction-error sampling: advance the state with and without each perturbation, and orthonormalise.

    The perturbations converge to the leading real Schur vectors. Each iteration costs `rank` + 1 runs.

    Parameters
    ----------
    simulator, state
        The model, and where it starts.
    rank, iterations
        How many modes to find, and over how many windows.
    size
        The perturbations' norm. By default a millionth of the state's.
    start
        The first perturbations, as rows. By default random.
    follow
        Whether the state moves on at each iteration, so that the modes are those of its path.
    seed
        The seed of the random numbers.
    progress
        Whether to show a progress bar. By default one appears once the run has proved long.

    Returns
    -------
    SampledModes
        The modes and the last errors.

    References
    ----------
    Hoang and Baraille, "Adaptive filter as efficient tool for data assimilation under uncertainties", 2020,
    doi:10.5772/intechopen.92194.

    Examples
    --------
    >>> import numpy as np
    >>> from ssfilters import largescale as ls
    >>> simulator = ls.Simulator(lambda state, cycle: state * [1.1, 0.5])
    >>> ls.sample_errors(simulator, np.ones(2), 1).growth.round(3)
    array([1.1])
    """
    state = simulator._flat(state)  # noqa: SLF001
    if not 1 <= rank <= state.size or iterations < 1:
        raise ValueError(
            f"rank must lie between 1 and the {state.size} states, and iterations be at least 1."
        )
    start = np.random.default_rng(seed).standard_normal((rank, state.size)) if start is None else start
    first = np.reshape(start, (rank, state.size))
    basis, step, growths = np.linalg.qr(first.T)[0], _size(state, size), []
    for cycle in track(range(iterations), "Sampling errors", iterations, progress):
        runs = simulator.advance([state, *(state + step * basis.T)], cycle if follow else 0)
        samples, state = runs[1:] - runs[0], runs[0] if follow else state
        basis, factor = np.linalg.qr(samples.T / step)
        growths.append(np.abs(np.diag(factor)))
    simulator._check_precision(size)  # noqa: SLF001
    growth = np.exp(np.mean(np.log(np.maximum(growths[iterations // 2 :], 1e-300)), axis=0))
    return SampledModes(basis, growth, factor @ factor.T, samples)


def singular_modes(
    simulator: Simulator,
    state: Rows,
    rank: int,
    *,
    size: float | None = None,
    cycle: int = 0,
    seed: Seed = 0,
) -> SampledModes:
    """Return the leading left singular vectors of one window, by Lanczos' method.

    Parameters
    ----------
    simulator, state, cycle
        A model with an adjoint, and the state and cycle at which the window starts.
    rank
        How many modes to find.
    size
        The perturbations' norm. By default a millionth of the state's.
    seed
        The seed of the random numbers.

    Returns
    -------
    SampledModes
        The modes, whose `growth` is their singular values.

    References
    ----------
    Hoang, Baraille, Cohn and Talagrand, "Some results on stability of reduced-order filter using leading
    singular modes".

    Examples
    --------
    >>> import numpy as np
    >>> from ssfilters import largescale as ls
    >>> rates = np.array([1.1, 0.5, 0.2])
    >>> simulator = ls.Simulator(lambda x, cycle: rates * x, lambda x, vector, cycle: rates * vector)
    >>> ls.singular_modes(simulator, np.ones(3), 1).growth.round(3)
    array([1.1])
    """
    state = simulator._flat(state)  # noqa: SLF001
    if not 1 <= rank < state.size:
        raise ValueError(f"rank must be at least 1 and below the {state.size} states.")
    centre, step = simulator.advance([state], cycle)[0], _size(state, size)
    simulator._check_precision(size)  # noqa: SLF001

    def forward(direction: Array) -> Array:
        norm = np.linalg.norm(direction) or 1.0
        return np.asarray(
            (simulator.advance([state + step / norm * direction.ravel()], cycle)[0] - centre) * norm / step
        )

    def backward(vector: Array) -> Array:
        return simulator.adjoint(state, vector.ravel(), cycle)

    tangent = LinearOperator((state.size,) * 2, forward, backward, dtype=float)
    left, values, _ = svds(
        tangent, rank, tol=1e-4, rng=np.random.default_rng(seed), return_singular_vectors="u"
    )
    left, values = left[:, np.argsort(-values)], np.sort(values)[::-1]
    return SampledModes(left, values, np.diag(values**2), step * (left * values).T)
