"""NUTS through nutpie, and a Metropolis sampler for likelihoods that are not smooth."""

import math
import os
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ssfilters.arrays import Array
from ssfilters.bayes.density import Density
from ssfilters.io.progress import track

_STATISTICS = {"diverging": "diverging", "energy": "energy", "logp": "lp", "depth": "tree_depth", "n_steps": "n_steps", "step_size": "step_size", "mean_tree_accept": "acceptance_rate"}
_TAILS = 4


@dataclass(frozen=True)
class Plan:
    """How long to sample."""

    draws: int
    tune: int
    chains: int
    target_accept: float = 0.9
    progress: bool | None = None

    def __post_init__(self) -> None:
        if min(self.draws, self.tune, self.chains) < 1 or not 0 < self.target_accept < 1:
            raise ValueError("draws, tune and chains must be at least 1, and target_accept between 0 and 1.")


@dataclass(frozen=True)
class Chains:
    """Free coordinates by chain and draw, and the sampler's statistics under ArviZ's names."""

    points: Array
    statistics: dict[str, Array]


def nuts(make: Callable[[], Density], plan: Plan, rng: np.random.Generator) -> Chains:
    """Run nutpie's chains in threads, each on its own density."""
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its next version when nutpie imports it.
        warnings.simplefilter("ignore", FutureWarning)
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

    first = make()
    # Compile before the threads start.
    first.value_and_gradient(first.start)
    model = from_pyfunc(
        first.size,
        lambda: make().value_and_gradient,
        lambda *seeds: lambda point: {"point": point.copy()},
        [np.dtype("float64")],
        [(first.size,)],
        ["point"],
        make_initial_point_fn=lambda seed: first.initial_point(np.random.default_rng(seed)),
    )
    show = (sys.stderr.isatty() or "ipykernel" in sys.modules) if plan.progress is None else plan.progress
    options = {"draws": plan.draws, "tune": plan.tune, "chains": plan.chains, "target_accept": plan.target_accept}
    trace = nutpie.sample(model, **options, seed=int(rng.integers(2**31)), save_warmup=False, progress_bar=show)
    statistics = {ours: np.asarray(trace.sample_stats[name]) for name, ours in _STATISTICS.items()}
    return Chains(np.asarray(trace.posterior["point"]), statistics)


class _Walker:
    """One Metropolis chain. Half its proposals are steps of a random walk, and half independent Student draws."""

    def __init__(self, density: Density, rng: np.random.Generator) -> None:
        self._density, self._rng, self.point = density, rng, density.start
        self.value = density.value(self.point)
        if (value := density.value(point := density.initial_point(rng))) > -math.inf:
            self.point, self.value = point, value
        self.shape_like(density.start, np.diag(density.jitter**2))

    def shape_like(self, centre: Array, cov: Array) -> None:
        """Fit both proposals to these moments."""
        self._centre, self._root = centre, np.linalg.cholesky(cov)
        self._inverse = np.linalg.inv(self._root)

    def _student(self, point: Array) -> float:
        whitened = self._inverse @ (point - self._centre)
        return -0.5 * (_TAILS + point.size) * math.log1p(whitened @ whitened / _TAILS)

    def advance(self, pairs: int) -> float:
        """Try both proposals so many times, and return the share accepted."""
        rng, size, accepted = self._rng, self.point.size, 0
        steps = rng.standard_normal((2 * pairs, size)) @ self._root.T
        steps[::2] *= (2.4 / math.sqrt(size) * np.exp(rng.uniform(-1.5, 0.5, pairs)))[:, None]
        steps[1::2] /= np.sqrt(rng.chisquare(_TAILS, pairs) / _TAILS)[:, None]
        for number, (step, threshold) in enumerate(zip(steps, -rng.exponential(size=2 * pairs), strict=True)):
            proposal = step + (self._centre if number % 2 else self.point)
            correction = self._student(self.point) - self._student(proposal) if number % 2 else 0.0
            if (value := self._density.value(proposal)) - self.value + correction > threshold:
                self.point, self.value, accepted = proposal, value, accepted + 1
        return accepted / (2 * pairs)


def metropolis(make: Callable[[], Density], plan: Plan, rng: np.random.Generator) -> Chains:
    """Run the chains in threads. The proposals adapt during tuning alone, so the draws are a true Markov chain."""
    walkers = [_Walker(make(), own) for own in rng.spawn(plan.chains)]
    size, total = walkers[0].point.size, plan.tune + plan.draws
    points, values, rates = np.zeros((plan.chains, total, size)), *np.zeros((2, plan.chains, total))
    ends = sorted({*np.linspace(0, plan.tune, 9).astype(int).tolist(), *range(plan.tune, total, 100), total})

    def run(chain: int, first: int, stop: int) -> None:
        walker = walkers[chain]
        for i in range(first, stop):
            rates[chain, i] = walker.advance(size)
            points[chain, i], values[chain, i] = walker.point, walker.value

    with ThreadPoolExecutor(min(plan.chains, os.cpu_count() or 1)) as pool:
        for block in track(range(1, len(ends)), "Sampling", len(ends) - 1, plan.progress):
            first, stop = ends[block - 1 : block + 1]
            list(pool.map(run, range(plan.chains), [first] * plan.chains, [stop] * plan.chains))
            seen = points[:, stop // 3 : stop].reshape(-1, size)
            if stop <= plan.tune and len(seen) > 5 * size:
                cov = np.atleast_2d(np.cov(seen.T))
                for walker in walkers:
                    walker.shape_like(seen.mean(axis=0), cov + np.diag(0.02 * np.diag(cov) + 1e-8))
    kept = slice(plan.tune, None)
    return Chains(points[:, kept], {"lp": values[:, kept], "acceptance_rate": rates[:, kept]})
