"""How an online filter's system changes from date to date, as plain data."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from ssfilters.arrays import Array
from ssfilters.kernels.core import MATRICES
from ssfilters.kernels.runner import Dynamics
from ssfilters.statespace.engine.future import Bridge, varmax_intercepts
from ssfilters.statespace.engine.realization import Realization

COVARIANCES = ("obs_cov", "state_cov")


class Place(NamedTuple):
    """Where an online filter stands: its updates so far, the engine's clock, and the last date or time."""

    updates: int
    clock: int
    last: Any


class Stretch(NamedTuple):
    """The next dates: the matrices that change, the rest of the step to them, and their times if uneven."""

    matrices: dict[str, Array]
    bridge: Bridge | None = None
    dynamics: Dynamics | None = None
    times: Any = None

    def applied(self, now: Realization) -> Realization:
        """Return the filter over these dates."""
        start = self.bridge.cross(now.start) if self.bridge else now.start
        matrices = {**now.matrices, **self.matrices}
        return replace(now, matrices=matrices, start=start, dynamics=self.dynamics or now.dynamics)


@dataclass(frozen=True)
class Course:
    """A system that never changes. A subclass keeps all that it knows in `arrays`, which are saved."""

    # By the name in a saved file, which must never change.
    known: ClassVar[dict[str, type["Course"]]] = {}
    arrays: dict[str, Array]

    def __init_subclass__(cls) -> None:
        Course.known[cls.__name__] = cls

    @classmethod
    def restore(cls, arrays: dict[str, Array], model: Any, params: dict[str, float]) -> Self:
        """Rebuild a saved course. `model` is the one given to `load`, if any."""
        return cls(arrays)

    @property
    def needs(self) -> tuple[str, ...]:
        """The arguments that `ahead` takes."""
        return ()

    def ahead(self, now: Realization, steps: int, place: Place, given: dict[str, Any]) -> Stretch:
        """Return the next dates, from the user's arguments for them."""
        return Stretch({})


def _rows(name: str, given: Any, steps: int, count: int) -> Array:
    values = np.asarray(math.nan if given is None else given, dtype=float)
    if (
        values.size != steps * count
        or not np.isfinite(values).all()
        or values.shape[1:] not in ((), (count,))
    ):
        what = "regressors" if name == "exog" else name
        raise ValueError(f"The model has {what}, so pass finite {name} with shape ({steps}, {count}).")
    return values.reshape(steps, count)


def _dated(name: str, given: Any, steps: int, shape: tuple[int, ...]) -> Array:
    values = np.asarray(math.nan if given is None else given, dtype=float)
    wanted = (*shape, steps)
    if [n for n in values.shape if n != 1] != [n for n in wanted if n != 1] or not np.isfinite(values).all():
        raise ValueError(f"{name} changes with the date, so pass finite values with shape {wanted}.")
    return np.moveaxis(values.reshape(wanted), -1, 0)


class Affine(Course):
    """Matrices that are affine in regressors, inputs, powers of time, and matrices that the user gives.

    `arrays` holds "<source>.<matrix>" for each effect, where "given" has a factor on the user's matrix. With
    "lead", a date's intercept needs the next date's regressors.
    """

    @property
    def needs(self) -> tuple[str, ...]:
        """The arguments that `ahead` takes."""
        pairs = [key.partition(".")[::2] for key in self.arrays]
        return tuple(name if source == "given" else source for source, name in pairs)

    def ahead(self, now: Realization, steps: int, place: Place, given: dict[str, Any]) -> Stretch:
        """Return the next dates, from the user's arguments for them."""
        matrices: dict[str, Array] = {}
        for key, effect in self.arrays.items():
            source, _, name = key.partition(".")
            if source == "given":
                change = effect * _dated(name, given.get(name), steps, now.matrices[name].shape[1:])
            elif source == "time":
                passed = place.updates + np.arange(steps)[:, None]
                change = np.tensordot(special.binom(passed, 1 + np.arange(len(effect))), effect, 1)
            elif source != "lead":
                change = np.tensordot(_rows(source, given.get(source), steps, len(effect)), effect, 1)
            else:
                continue
            matrices[name] = matrices.get(name, now.matrices[name]) + change
        if "lead" not in self.arrays:
            return Stretch(matrices)
        intercepts, still = matrices["state_intercept"], np.eye(now.shape.states)
        matrices["state_intercept"] = np.vstack([intercepts[1:], 0 * intercepts[:1]])
        return Stretch(matrices, Bridge(still, intercepts[0], 0 * still))


def _probe(results: Any, steps: int, given: dict[str, Any]) -> dict[str, Array]:
    """Return the matrices of the next dates, each with a row for every one."""
    model, given = results.model, dict(given)
    exog = given.pop("exog", None)
    matrices = results._ahead(results.nobs, results.nobs + steps, exog, given).matrices
    if model._reader.pending:
        intercepts = varmax_intercepts(model.model, model._model_values(results._values), exog)
        matrices = {**matrices, "state_intercept": intercepts[:-1]}
    return {name: np.broadcast_to(matrix, (steps, *matrix.shape[1:])) for name, matrix in matrices.items()}


def _user_matrices(results: Any, counts: dict[str, int]) -> dict[str, Array]:
    """Return the last value, with time last, of each matrix whose future only the user knows."""
    model, realization = results.model.model, results.filter_results._realization
    if hasattr(model, "_dated_arguments"):
        return {name: dated[..., -1:] for name, dated in model._dated_arguments().items() if name != "inputs"}
    if counts or hasattr(model, "polynomial_trend"):
        return {}
    return {name: realization.matrices[name][-1][..., None] for name in realization.varying}


def affine_course(results: Any) -> tuple[Course, dict[str, Array]]:
    """Find out how a linear model goes on, by asking it about a few dates. Also returns its base matrices."""
    model, arrays = results.model.model, dict[str, Array]()
    sizes: dict[str, int] = {"exog": getattr(model, "k_exog", 0), "inputs": getattr(model, "_k_inputs", 0)}
    counts = {source: count for source, count in sizes.items() if count}
    known = _user_matrices(results, counts)
    trend: Any = getattr(model, "polynomial_trend", [])
    degree = int(np.flatnonzero(trend).max(initial=0))
    steps = max(degree + 2, *sizes.values())
    quiet = {source: np.zeros((steps, count)) for source, count in counts.items()}
    quiet |= {name: np.repeat(matrix, steps, axis=-1) for name, matrix in known.items()}
    plain = _probe(results, steps, quiet)
    base = {name: matrix[:1].copy() for name, matrix in plain.items()}
    for name in MATRICES:
        differences = np.array([np.diff(plain[name], k, axis=0)[0] for k in range(1, degree + 2)])
        fits = name not in known or known[name].size == base[name].size
        if not fits or np.abs(differences[-1]).max() > 1e-9 * np.abs(plain[name]).max():
            raise NotImplementedError(
                f"An online filter cannot follow how this model's {name} changes. Use results.extend."
            )
        if differences[:-1].any():
            arrays[f"time.{name}"] = differences[:-1]
    for source, count in counts.items():
        moved = _probe(results, steps, {**quiet, source: np.eye(steps, count)})
        effects = {name: (moved[name] - plain[name])[:count] for name in MATRICES}
        # A regressor whose coefficient is zero must still be asked for.
        arrays |= {f"{source}.{n}": e for n, e in effects.items() if e.any() or n == "state_intercept"}
    for name, last in known.items():
        # A covariance may carry a fitted factor.
        factor = np.trace(base[name][0]) / (np.trace(last[..., 0]) or np.nan) if name in COVARIANCES else 1.0
        arrays[f"given.{name}"] = np.array(np.nan_to_num(factor, nan=1.0))
        base[name] = (base[name] - last.reshape(base[name].shape)) * (name not in COVARIANCES)
    if results.model._reader.pending:
        arrays["lead"] = np.ones(())
    return (Affine if arrays else Course)(arrays), base
