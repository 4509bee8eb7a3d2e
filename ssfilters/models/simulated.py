"""Systems that are known only by simulation."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn, Self

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.declared import Declared
from ssfilters.core.fixed import FixedFilter
from ssfilters.models.base import Model, as_endog, constructor_arguments
from ssfilters.theory.covariances import gaussian_draws

# Yields the states (paths × m) and the observations (paths × p) of each date in turn.
Trajectories = Callable[[np.random.Generator, int], Iterator[tuple[Array, Array]]]


def gaussian_trajectories(
    fixed: FixedFilter, rng: np.random.Generator, paths: int
) -> Iterator[tuple[Array, Array]]:
    """Simulate a model's own equations, with its true states."""
    start, dynamics = fixed.start.moments, fixed.dynamics
    if start.unresolved:
        raise ValueError(
            "A diffuse start cannot be simulated. Give the model an initial_state and an initial_cov."
        )
    states = start.mean + gaussian_draws(rng, start.cov, paths)
    for t in itertools.count():
        if ended := [name for name in fixed.varying if t >= len(fixed.matrices[name])]:
            raise ValueError(f"{ended[0]} changes by date, so the model cannot be simulated past its sample.")
        now = {name: matrix[t % len(matrix)] for name, matrix in fixed.matrices.items()}
        signal = states @ now["design"].T if dynamics is None else dynamics.evaluate("observation", states, t)
        yield states, signal + now["obs_intercept"] + gaussian_draws(rng, now["obs_cov"], paths)
        if dynamics is None:
            moved = states @ now["transition"].T + now["state_intercept"]
        else:
            moved = dynamics.evaluate("transition", states, t)
        states = moved + gaussian_draws(rng, now["state_cov"], paths) @ now["selection"].T


class SimulatedModel(Model):
    """x⁺ = transition(x, w, t) and y = observation(x, v, t), with noises of any kind.

    It is for `ConditionallyOptimal`. Each function works on all paths at once, a row for each.

    Parameters
    ----------
    endog
        The observations.
    transition, observation
        Functions of the states (paths × m), that date's noise, and t.
    initial
        `initial(rng, paths)` returns the states at the first date.
    noises
        `noises(rng, paths)` is a generator that yields (w, v) for each date in turn. They may be
        coloured, dependent, singular or far from Gaussian.
    state_names
        Names for the states.

    Examples
    --------
    >>> import numpy as np, ssfilters as ssf
    >>> def noises(rng, paths):
    ...     while True:
    ...         yield rng.uniform(-1, 1, (paths, 1)), rng.laplace(size=(paths, 1))
    >>> model = ssf.SimulatedModel(
    ...     np.zeros(20),
    ...     transition=lambda x, w, t: 0.9 * x + w,
    ...     observation=lambda x, v, t: x + v,
    ...     initial=lambda rng, paths: rng.normal(size=(paths, 1)),
    ...     noises=noises,
    ... )
    >>> ssf.ConditionallyOptimal(model, kappa=1, paths=500).filter().filtered_state.shape
    (1, 20)
    """

    _linear = False

    def __init__(
        self,
        endog: Any,
        *,
        transition: Callable[[Array, Any, int], Any],
        observation: Callable[[Array, Any, int], Any],
        initial: Callable[[np.random.Generator, int], Any],
        noises: Callable[[np.random.Generator, int], Iterator[tuple[Any, Any]]],
        state_names: Sequence[str] | None = None,
    ) -> None:
        self._arguments = constructor_arguments(locals(), "endog")
        super().__init__(as_endog(endog), k_states=np.size(initial(np.random.default_rng(0), 2)) // 2)
        self._state_names = self._name_states(state_names, self.k_states)
        self._declare(Declared({}))
        self.ssm.initialize_known(np.zeros(self.k_states), np.zeros((self.k_states,) * 2))

    def clone(self, endog: Any, exog: Any = None, **options: Any) -> Self:
        """Return the same system for other data."""
        return type(self)(endog, **self._arguments | options)

    def _dynamics(self, values: Array) -> NoReturn:
        raise NotImplementedError(
            "A SimulatedModel has no matrices to filter with. Use ssfilters.ConditionallyOptimal(model)."
        )

    def __trajectories__(self, rng: np.random.Generator, paths: int) -> Iterator[tuple[Array, Array]]:
        """Simulate the system's own equations, as `Trajectories`."""

        def checked(name: str, size: int, t: int, *arguments: Any) -> Array:
            values = np.array(self._arguments[name](*arguments), dtype=float)
            if values.shape != (paths, size) and not (size == 1 and values.shape == (paths,)):
                raise ValueError(
                    f"{name} must return the shape ({paths}, {size}), but gave {values.shape} at step {t}."
                )
            if not np.isfinite(values).all():
                raise ValueError(f"{name} returned NaN or infinity at step {t}.")
            return values.reshape(paths, size)

        states, t = checked("initial", self.k_states, 0, rng, paths), -1
        for t, (shock, noise) in enumerate(self._arguments["noises"](rng, paths)):
            # The two may be one array, and a function may change its arguments.
            shock, noise = copy.deepcopy(shock), copy.deepcopy(noise)
            yield states, checked("observation", self.k_endog, t, states.copy(), noise, t)
            states = checked("transition", self.k_states, t, states.copy(), shock, t)
        raise ValueError(
            f"noises ended after {t + 1} dates. Let it yield without end, as forecasts need more."
        )
