"""Minimisation that does not depend on units, and that reports convergence only when it has it."""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ssfilters.arrays import Array, Mask
from ssfilters.fitting.compiled import CompiledSearch
from ssfilters.fitting.differences import STEP, jacobian, measure_scales, moved
from ssfilters.fitting.parameters import Space
from ssfilters.kernels.minimizer import KNEE, NEARBY, NEGLIGIBLE, ROUNDS, TOLERANCE

# The shortest move, in standard errors, that a search without gradients tries.
_FINEST_POLL = 1 / 64
# With at least _MANY parameters, the preconditioner is refreshed after _PATIENCE iterations if the criterion
# has fallen by _FAR, as its scales then no longer hold.
_MANY, _PATIENCE, _FAR = 10, 10, 20.0
# Past so many parameters, scales are probed in so many groups: with 200, a fit is then 3.7 times as fast.
_PROBED, _GROUPS = 40, 4
# So many tries that lose next to nothing show that a line search is lost in the criterion's rounding.
_IDLE = 3


class _Flat(Exception):
    """Ends a descent from inside its line search."""


@dataclass(frozen=True)
class Objective:
    """A criterion on the scale of a negative log-likelihood. It is infinite where it cannot be evaluated."""

    space: Space
    value: Callable[[Array], float]
    # The value with its exact derivatives in at least these parameters. Any that are NaN are differenced.
    gradient: Callable[[Array, Mask], tuple[float, Array]] | None = None
    # A criterion with kinks or jumps may have no gradient at its minimum.
    smooth: bool = True
    # Called with the parameters after each iteration.
    callback: Callable[[Array], object] | None = None
    # Given any parameters, returns this thread's search that needs no Python, if the criterion has one.
    compiled: Callable[[Array], CompiledSearch | None] = lambda params: None


@dataclass(frozen=True)
class Optimum:
    """Where a search ended. `slopes` is the projected gradient per standard error."""

    params: Array
    value: float
    slopes: Array
    iterations: int
    exhausted: bool = False

    @property
    def converged(self) -> bool:
        """Whether the projected gradient is small."""
        return bool(math.isfinite(self.value) and np.all(np.abs(self.slopes) <= TOLERANCE))

    def describe_failure(self, names: Sequence[str]) -> str:
        """Say why the search did not converge, and what to try."""
        j = int(np.argmax(np.abs(self.slopes)))
        cause = f"it reached its limit of {self.iterations} iterations" if self.exhausted else "it stalled"
        advice = (
            "a larger maxiter, or start_params=results.params" if self.exhausted else "other start_params"
        )
        return (
            f"The fit did not converge: {cause}. The largest gradient is that of {names[j]!r} "
            f"({abs(self.slopes[j]):.2g} per standard error). Try {advice}, or hold that parameter fixed."
        )


class _Preconditioner:
    """Coordinates around a point in which the criterion bends by about one in every free direction."""

    def __init__(
        self, objective: Objective, params: Array, free: Mask, guess: Array | None, measure: bool = True
    ) -> None:
        space = objective.space
        self._objective, self._params, self.free = objective, params, free
        self._held = np.flatnonzero(~free)
        working = space.to_working(params)
        self._curved = np.flatnonzero(space.variance & free)
        self._knees = KNEE * working[self._curved]
        self._centre = working
        self._centre[self._curved] = math.asinh(1 / KNEE)
        self._lower, self._upper = space.working_bounds
        size = np.where(space.mapped, np.maximum(np.abs(working), 1.0), np.abs(working))
        guess = np.where(size > 0, 0.1 * size, 0.1) if guess is None else guess.copy()
        guess[self._curved] = 0.2 if measure else guess[self._curved]
        self._adopt(guess * free)
        if measure:
            known = self._probe() if objective.gradient is not None and free.sum() > _PROBED else ~free
            rest = measure_scales(self._value, self._centre, free & ~known, self._lower, self._upper, guess)
            self._adopt(np.where(known, self.scales, rest))

    def _adopt(self, scales: Array) -> None:
        self.scales = scales
        self.scales[self._curved] = np.minimum(self.scales[self._curved], 1.0)
        self._mapping_steps = 1e-6 * self.scales
        self._mapping_steps[self._curved] *= math.asinh(1 / KNEE) * self._knees
        self._free_scales = self.scales[self.free]
        self.bounds = np.column_stack([self._lower - self._centre, self._upper - self._centre])[self.free]
        self.bounds /= self._free_scales[:, None]
        self.bounded = bool(np.isfinite(self.bounds).any())

    def _probe(self) -> Mask:
        """Find many scales from a few gradients, and say which are known.

        Each gradient moves a group of coordinates with random signs, so their cross terms mostly cancel. A
        scale is known if a second round, over the scales of the first, agrees with it.
        """
        rng, known = np.random.default_rng(0), ~self.free
        for _ in range(2):
            size = len(self.bounds)
            groups, steps = rng.permutation(size) % _GROUPS, rng.choice([-0.3, 0.3], size)
            steps[(steps < self.bounds[:, 0]) | (steps > self.bounds[:, 1])] *= -1
            (value, centre), bends = self.evaluate(0 * steps), np.zeros(size)
            for members in groups == np.arange(_GROUPS)[:, None]:
                found, gradient = self.evaluate(steps * members)
                bends[members] = ((gradient - centre) / steps)[members] * math.isfinite(value + found)
            known[self.free] = (bends > 0.5) & (bends < 2.0)
            scales = self.scales.copy()
            scales[self.free] /= np.sqrt(np.where(bends > 1e-6, np.minimum(bends, 1e12), 1.0))
            self._adopt(scales)
        return known

    def _unfold(self, point: Array) -> tuple[Array, Array]:
        working = point.copy()
        working[self._curved] = self._knees * np.sinh(
            np.minimum(np.maximum(point[self._curved], -100.0), 100.0)
        )
        params = self._objective.space.from_working(working)
        if self._held.size:
            params[self._held] = self._params[self._held]
        return working, params

    def _value(self, point: Array) -> float:
        try:
            return self._objective.value(self._unfold(point)[1])
        except np.linalg.LinAlgError:
            return math.inf

    def _point(self, x: Array) -> Array:
        point = self._centre.copy()
        point[self.free] += x * self._free_scales
        return np.minimum(np.maximum(point, self._lower), self._upper) if self.bounded else point

    def params(self, x: Array) -> Array:
        """Return the parameters at x. One that the optimiser has put on a bound gets it exactly."""
        point = self._point(x)
        for side, limits in enumerate((self._lower, self._upper) if self.bounded else ()):
            stopped = np.flatnonzero(self.free)[x == self.bounds[:, side]]
            point[stopped] = limits[stopped]
        return self._unfold(point)[1]

    def report(self, x: Array) -> None:
        """Tell the objective's callback that an iteration has ended at x."""
        if self._objective.callback is not None:
            self._objective.callback(self.params(x))

    def value(self, x: Array) -> float:
        """Return the criterion at x."""
        return self._value(self._point(x))

    def _exactly(self, point: Array) -> tuple[float, Array]:
        objective = self._objective
        try:
            working, params = self._unfold(point)
            assert objective.gradient is not None
            value, gradient = objective.gradient(params, self.free)
            if not math.isfinite(value):
                return math.inf, point
            gradient[self._held] = 0.0
            gradient = objective.space.pull_back(working, params, gradient, self._mapping_steps)
        except np.linalg.LinAlgError:
            return math.inf, point
        gradient[self._curved] *= np.hypot(self._knees, working[self._curved])
        return value, gradient

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """Return the criterion and its gradient at x."""
        point, objective = self._point(x), self._objective
        if objective.gradient is None:
            value, gradient = self._value(point), np.where(self.free, np.nan, 0.0)
        else:
            value, gradient = self._exactly(point)
        if not math.isfinite(value):
            return math.inf, x
        if (unknown := np.isnan(gradient) & self.free).any():
            steps = STEP * self.scales * unknown
            gradient = np.where(
                unknown, jacobian(self._value, point, steps, self._lower, self._upper), gradient
            )
        return value, gradient[self.free] * self._free_scales

    def slopes(self) -> Array:
        """Return the projected gradient at the centre, for all the parameters."""
        slopes = np.zeros(self.free.size)
        if self.free.any():
            value, gradient = self.evaluate(np.zeros(len(self.bounds)))
            projected = np.clip(-gradient, self.bounds[:, 0], self.bounds[:, 1])
            slopes[self.free] = np.nan_to_num(projected, nan=np.inf) if math.isfinite(value) else np.inf
        return slopes


def _descend(
    scaled: _Preconditioner, value: float, iterations: int, precision: float
) -> tuple[Array, float, int]:
    least, best, taken, idle = value, np.zeros(len(scaled.bounds)), 0, 0
    offset = value if math.isfinite(value) else 0.0

    def relative(x: Array) -> tuple[float, Array]:
        nonlocal least, best, idle
        found, gradient = scaled.evaluate(x)
        if not (math.isfinite(found) and np.isfinite(gradient).all()):
            # A finite wall, rising away from the best point, sends the line search back.
            return 1.0 + float((x - best) @ (x - best)), 2 * (x - best)
        if found <= least:
            least, best = found, x.copy()
        elif found < least + 0.1 * NEGLIGIBLE and (idle := idle + 1) == _IDLE:
            raise _Flat
        return found - offset, gradient

    # With many parameters, a new preconditioner costs less than L-BFGS takes to unlearn the old scales.
    restarts = best.size >= _MANY and precision < TOLERANCE

    def count(x: Array) -> None:
        nonlocal taken
        taken += 1
        scaled.report(x)
        if restarts and taken >= _PATIENCE + best.size / 2 and value - least > _FAR:
            raise StopIteration

    bounds = scaled.bounds if scaled.bounded else None
    options = {"m": 30, "factr": 1e15 * precision**2, "pgtol": precision, "maxiter": iterations, "maxls": 12}
    with contextlib.suppress(_Flat):
        optimize.fmin_l_bfgs_b(relative, best, bounds=bounds, callback=count, **options)
    return best, least, max(taken, 1)


def _poll(scaled: _Preconditioner, value: float, sweeps: int) -> tuple[Array, float, int]:
    """Compass search: move along any coordinate that gains, and halve the step when none does."""
    best, step, used = np.zeros(len(scaled.bounds)), 1.0, 0
    while step >= _FINEST_POLL and used < sweeps:
        before, used = value, used + 1
        for j, sign in itertools.product(range(best.size), (1, -1)):
            trial = np.clip(moved(best, j, sign * step), scaled.bounds[:, 0], scaled.bounds[:, 1])
            if (found := scaled.value(trial)) < value - NEGLIGIBLE:
                best, value = trial, found
        scaled.report(best)
        step *= 1.0 if value < before else 0.5
    return scaled.params(best), value, used


def _settle_zeros(objective: Objective, params: Array, value: float, free: Mask) -> tuple[Array, float]:
    """Set to zero each variance that does as well there."""
    for j in np.flatnonzero(free & objective.space.variance & (params > 0)):
        trial = moved(params, int(j), -params[j])
        if (found := objective.value(trial)) <= value + 1e-3 * NEGLIGIBLE:
            params, value = trial, found
    return params, value


def _lift_zero(objective: Objective, params: Array, value: float, zeros: Mask, sizes: Array) -> Array | None:
    """Return a better point with one variance off zero, if there is one."""
    if objective.gradient is not None and zeros.any():
        zeros = zeros & ~(objective.gradient(params, zeros)[1] >= 0)
    for j in np.flatnonzero(zeros).tolist():
        step, best, lifted = 10.0 * sizes[j], value - NEGLIGIBLE, None
        for _ in range(40):
            found = objective.value(trial := moved(params, j, step))
            if found < best:
                best, lifted = found, trial
            elif lifted is not None or abs(found - value) < NEGLIGIBLE:
                break
            step /= 10.0
        if lifted is not None:
            return lifted
    return None


def approach(objective: Objective, start: Array, scales: Array, maxiter: int, precision: float) -> Array:
    """Return a point near a minimum, from one round of `minimize` with scales that are known beforehand.

    A variance's scale is that of the log of its square root, and a scale of zero holds a parameter. Nothing
    is measured or checked, which halves the cost of a small problem.
    """
    if (compiled := objective.compiled(start)) is not None:
        return compiled.approach(start, scales, maxiter, precision, 0.2 * precision**2)
    scaled = _Preconditioner(objective, start, scales > 0, scales, measure=False)
    return scaled.params(_descend(scaled, math.inf, maxiter, precision)[0])


def minimize(
    objective: Objective, start: Array, free: Mask, sizes: Array, maxiter: int, precision: float = 1e-5
) -> Optimum:
    """Find a local minimum over the free parameters.

    Each round runs L-BFGS-B with a diagonal preconditioner measured at the current point, and then settles
    which variances are zero. `sizes` gives a large but plausible value for each variance. The search ends
    when the projected gradient is small under a fresh preconditioner or, for a criterion with kinks, when
    no move along a coordinate gains. A `precision` above `TOLERANCE` asks for a rough minimum, which is not
    checked.
    """
    if objective.callback is None and (compiled := objective.compiled(start)) is not None:
        params, value, slopes, used = compiled.minimize(start, free, sizes, maxiter, precision)
        return Optimum(params, value, slopes, used, exhausted=used >= maxiter)
    params, value = start, objective.value(start)
    slopes, used, scales = np.where(free, np.inf, 0.0), 0, None
    if not math.isfinite(value):
        return Optimum(params, value, slopes, used)
    stalled, near, rough = False, False, precision > TOLERANCE
    for round_ in range(ROUNDS + 1):
        zeros = free & objective.space.variance & (params == 0)
        lifted = _lift_zero(objective, params, value, zeros, sizes) if round_ or zeros[free].all() else None
        if lifted is not None:
            params, value, zeros, stalled = lifted, objective.value(lifted), zeros & (lifted == 0), False
        if rough and round_ and lifted is None:
            break
        if (edge := free & ~np.isfinite(objective.space.to_working(params))).any():
            # The search has run off to where the model's transform cannot be inverted.
            return Optimum(params, value, np.where(edge, np.inf, 0.0), used)
        measure = not (near and lifted is None and objective.gradient is not None)
        scaled = _Preconditioner(objective, params, free & ~zeros, scales, measure)
        scales = np.where(scaled.scales > 0, scaled.scales, 0.1)
        last = stalled or used >= maxiter or round_ == ROUNDS
        if round_ or last or not scaled.free.any():
            slopes = scaled.slopes()
            if not objective.smooth and np.abs(slopes).max(initial=0.0) > TOLERANCE:
                params, value, taken = _poll(scaled, value, maxiter - used)
                used += taken
                return Optimum(params, value, slopes * (used >= maxiter), used, used >= maxiter)
            if last or (lifted is None and np.abs(slopes).max(initial=0.0) <= min(30 * precision, TOLERANCE)):
                break
        before = value
        end, value, taken = _descend(scaled, value, maxiter - used, precision)
        earlier, params, near = params, scaled.params(end), np.abs(end).max(initial=0.0) <= NEARBY
        # A variance that is known to a tenth of its size is far from zero.
        firm = (scaled.scales < 0.1) & (params > 0.1 * earlier)
        params, value = _settle_zeros(objective, params, value, free & ~firm)
        used, stalled = used + taken, round_ > 0 and before - value < 1e-3 * NEGLIGIBLE
    return Optimum(params, value, slopes, used, exhausted=used >= maxiter)
