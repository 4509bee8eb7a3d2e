"""`fitting/optimizer.py`'s search for a criterion that is compiled, where Python would take most of the time.

It has the same coordinates, rounds and test of convergence. BFGS with a dense matrix takes L-BFGS-B's place.
Without it, a fit of a short trend takes 2 to 3 times as long, one with 12 seasons 1.4 to 1.8 times, and
`auto` 1.4 to 2.5 times.
"""

import math

from ssfilters._numba.compilation import entry, inlined, kernel
from ssfilters._numba.records import Record, invoke
from ssfilters.arrays import Integers, Matrix, Vector

# The largest projected gradient, per standard error, of a converged fit. A step along any one
# parameter could then gain at most half its square in log-likelihood.
TOLERANCE = 2e-3
# A change in the criterion that is too small to tell two estimates apart.
NEGLIGIBLE = 1e-6
ROUNDS = 8
# A standard deviation moves on a log scale down to this share of its value, and then through zero.
KNEE = 0.3
SCALE_TRIES = 24
# Scales hold over a move of so many of them.
NEARBY = 2.0
_CENTRE = math.asinh(1 / KNEE)
_LINE_TRIES = 14
# No step multiplies a standard deviation by more than e to this power.
_LONGEST = 2.0
# Scales are measured anew after so many iterations, if the criterion has fallen by so much.
_PATIENCE, _FAR = 15, 20.0


class Minimizer(Record):
    """Minimises −f, where `invoke(function, (model, with_gradient))` reads `trial` and fills `gradient`."""

    function: int
    model: int
    trial: Vector
    gradient: Vector
    # By parameter. `variance` and `free` hold 1 or 0.
    lower: Vector
    upper: Vector
    variance: Vector
    free: Vector
    sizes: Vector
    # The best parameters so far, their criterion, and the iterations that they took.
    params: Vector
    value: Vector
    iterations: Integers
    # A coordinate x moves a parameter by x·scale, or a variance's root to knee·sinh(centre + x·scale).
    # A scale of zero holds it.
    scales: Vector
    slopes: Vector
    # The rest is scratch space: the point, the next one and its slopes, and the direction to it.
    x: Vector
    ahead: Vector
    ahead_slopes: Vector
    direction: Vector
    hessian: Matrix
    factor: Matrix


@inlined
def _value(search: Minimizer, with_gradient: int) -> float:
    value = -invoke(search.function, (search.model, with_gradient))
    return value if math.isfinite(value) else math.inf


@kernel
def _limit(search: Minimizer, j: int, sign: float) -> float:
    """Return how far coordinate j can go to one side."""
    if search.variance[j]:
        return sign * math.inf
    return float(((search.upper[j] if sign > 0.0 else search.lower[j]) - search.params[j]) / search.scales[j])


@kernel
def _place(search: Minimizer, x: Vector) -> None:
    """Set `trial` to the parameters at x. One that is on a bound gets it exactly."""
    for j in range(x.size):
        value, move = search.params[j], x[j] * search.scales[j]
        if move == 0.0:
            search.trial[j] = value
        elif search.variance[j]:
            search.trial[j] = value * (KNEE * math.sinh(min(max(_CENTRE + move, -100.0), 100.0))) ** 2
        elif x[j] <= _limit(search, j, -1.0) or x[j] >= _limit(search, j, 1.0):
            search.trial[j] = search.lower[j] if move < 0.0 else search.upper[j]
        else:
            search.trial[j] = min(max(value + move, search.lower[j]), search.upper[j])


@kernel
def _evaluate(search: Minimizer, x: Vector, slopes: Vector) -> float:
    """Return the criterion at x, and fill in its gradient there."""
    _place(search, x)
    value, total = _value(search, 1), 0.0
    for j in range(x.size):
        scale = search.scales[j]
        if search.variance[j]:
            scale *= search.params[j] * KNEE * KNEE * math.sinh(2.0 * (_CENTRE + x[j] * scale))
        slopes[j] = -search.gradient[j] * scale if scale else 0.0
        total += slopes[j]
    return value if math.isfinite(total) else math.inf


@kernel
def _projected(search: Minimizer, j: int) -> float:
    """Return the step down coordinate j's slope, as far as the bounds allow."""
    if not search.scales[j]:
        return 0.0
    x = search.x[j]
    return float(min(max(-search.slopes[j], _limit(search, j, -1.0) - x), _limit(search, j, 1.0) - x))


@kernel
def _steepest(search: Minimizer) -> float:
    largest = 0.0
    for j in range(search.x.size):
        largest = max(largest, abs(_projected(search, j)))
    return largest


@kernel
def _change(search: Minimizer, j: int, step: float) -> float:
    search.x[j] = step
    _place(search, search.x)
    search.x[j] = 0.0
    return float(_value(search, 0) - search.value[0])


@kernel
def _measure(search: Minimizer, j: int, guess: float) -> float:
    """Return how far parameter j must move to bend the criterion by about one, as `measure_scales` does."""
    search.scales[j] = 1.0
    below, above = -_limit(search, j, -1.0), _limit(search, j, 1.0)
    room, low, high = max(below, above), 0.0, math.inf
    step = first = min(guess, room)
    for _ in range(SCALE_TRIES):
        size = _change(search, j, step if above >= below else -step)
        both = step <= min(below, above)
        size = abs(size + (_change(search, j, -step if above >= below else step) if both else size))
        if 1e-3 <= size <= 1e2 or (size < 1e-3 and (step >= room or high < 4.0 * step)):
            return min(step / math.sqrt(max(size, 1e-3)), room)
        if size < 1e-3:
            low, step = step, min(step * min(1e3, 1.0 / math.sqrt(max(size, 1e-30))), room)
        else:
            high, step = step, step * (max(1e-6, 1.0 / math.sqrt(size)) if math.isfinite(size) else 0.1)
        if not low < step < high:
            step = math.sqrt(low * high)
    return first


@kernel
def _solve(search: Minimizer) -> None:
    """Set `direction` to Newton's, over the coordinates where it is not zero, by Gaussian elimination."""
    factor, direction, size = search.factor, search.direction, search.x.size
    for i in range(size):
        for j in range(size):
            factor[i, j] = search.hessian[i, j] if direction[i] and direction[j] else 1.0 * (i == j)
    for i in range(size):
        direction[i] = -search.slopes[i] if direction[i] else 0.0
    for k in range(size):
        for i in range(size):
            weight = factor[i, k] / factor[k, k] if i != k else 0.0
            direction[i] -= weight * direction[k]
            if weight:
                for j in range(size):
                    factor[i, j] -= weight * factor[k, j]
    for i in range(size):
        direction[i] /= factor[i, i]


@kernel
def _choose_direction(search: Minimizer) -> None:
    """Take Newton's direction, with those coordinates held that it or their slope presses on a bound."""
    direction, x = search.direction, search.x
    for j in range(x.size):
        direction[j] = _projected(search, j) != 0.0 or (search.scales[j] != 0.0 and search.slopes[j] == 0.0)
    for _ in range(x.size):
        _solve(search)
        blocked = False
        for j in range(x.size):
            if direction[j] and x[j] == _limit(search, j, direction[j]):
                direction[j], blocked = 0.0, True
        if not blocked:
            return


@kernel
def _line_search(search: Minimizer, value: float) -> float:
    """Find a lower point `ahead`, and return its criterion. It is no lower if there is none."""
    x, direction, slope, longest, room = search.x, search.direction, 0.0, math.inf, math.inf
    for j in range(x.size):
        if direction[j]:
            slope += search.slopes[j] * direction[j]
            room = min(room, (_limit(search, j, direction[j]) - x[j]) / direction[j])
            if search.variance[j]:
                longest = min(longest, _LONGEST / abs(direction[j] * search.scales[j]))
    longest = min(longest, room)
    length, shortened = min(1.0, longest), False
    if slope < 0.0:
        for _ in range(_LINE_TRIES):
            for j in range(x.size):
                search.ahead[j] = x[j] + length * direction[j]
                if direction[j] and (_limit(search, j, direction[j]) - x[j]) / direction[j] <= length:
                    search.ahead[j] = _limit(search, j, direction[j])
            found, later = _evaluate(search, search.ahead, search.ahead_slopes), 0.0
            for j in range(x.size):
                later += search.ahead_slopes[j] * direction[j]
            if (
                value + 1e-4 * length * slope < found
                and max(found - value, -length * slope) < 0.1 * NEGLIGIBLE
            ):
                # The criterion's rounding hides so small a gain, and only its slope can show one.
                return value if abs(later) < -0.9 * slope or length == room else math.inf
            if found > value + 1e-4 * length * slope:
                share = -0.5 * length * slope / (found - value - length * slope)
                length, shortened = length * min(max(share, 0.1), 0.5), True
            elif later < 0.9 * slope and length < longest and not shortened:
                length = min(4.0 * length, longest)
            else:
                return found
    return math.inf


@kernel
def _meets_bound(search: Minimizer) -> bool:
    """Say whether a bound has cut the step to `ahead` short, so that its gain may be as small as any."""
    for j in range(search.x.size):
        if search.direction[j] and search.ahead[j] == _limit(search, j, search.direction[j]):
            return True
    return False


@kernel
def _learn(search: Minimizer) -> None:
    """Move to the point `ahead`, and update the Hessian with Powell's damping, which keeps it positive."""
    step, change, expected, hessian = search.x, search.slopes, search.direction, search.hessian
    bend, predicted = 0.0, 0.0
    for i in range(step.size):
        step[i], change[i] = search.ahead[i] - step[i], search.ahead_slopes[i] - change[i]
    for i in range(step.size):
        expected[i] = 0.0
        for j in range(step.size):
            expected[i] += hessian[i, j] * step[j]
        bend, predicted = bend + step[i] * change[i], predicted + step[i] * expected[i]
    share = 1.0 if bend >= 0.05 * predicted else 0.95 * predicted / (predicted - bend)
    bend = share * bend + (1.0 - share) * predicted
    for i in range(step.size):
        change[i] = share * change[i] + (1.0 - share) * expected[i]
    if predicted > 0.0:
        for i in range(step.size):
            for j in range(step.size):
                hessian[i, j] += change[i] * change[j] / bend - expected[i] * expected[j] / predicted
    for i in range(step.size):
        step[i], change[i] = search.ahead[i], search.ahead_slopes[i]


@entry
def descend(search: Minimizer, maxiter: int, precision: float, flat: float) -> float:
    """Run BFGS from `params` with the `scales` given, leave its end there, and return the longest move.

    It stops at a projected gradient of `precision`, or once a step gains less than `flat` times the larger of
    1 and all its gains so far.
    """
    for i in range(search.x.size):
        search.x[i] = 0.0
        for j in range(search.x.size):
            search.hessian[i, j] = 1.0 * (i == j)
    value = first = _evaluate(search, search.x, search.slopes)
    if value < math.inf:
        for taken in range(maxiter):
            stale = precision < TOLERANCE and taken >= _PATIENCE and first - value > _FAR
            if stale or _steepest(search) <= precision:
                break
            _choose_direction(search)
            found = _line_search(search, value)
            search.iterations[0] += 1
            if not found <= value:
                break
            cut = _meets_bound(search)
            _learn(search)
            gain, value = value - found, found
            if gain <= flat * max(first - value, 1.0) and not cut:
                break
    _place(search, search.x)
    search.value[0], longest = value, 0.0
    for j in range(search.x.size):
        longest, search.params[j], search.x[j] = max(longest, abs(search.x[j])), search.trial[j], 0.0
    return float(longest)


@kernel
def _value_with(search: Minimizer, j: int, value: float, with_gradient: int) -> float:
    for i in range(search.params.size):
        search.trial[i] = value if i == j else search.params[i]
    return _value(search, with_gradient)


@kernel
def _lift_zero(search: Minimizer) -> bool:
    """Move one variance off zero if that is better, and say whether one was."""
    for j in range(search.params.size):
        if not (search.free[j] and search.variance[j] and search.params[j] == 0.0):
            continue
        _value_with(search, j, 0.0, 1)
        step, value = 10.0 * search.sizes[j], search.value[0]
        if search.gradient[j] > 0.0:
            for _ in range(40):
                found = _value_with(search, j, step, 0)
                if found < min(search.value[0], value - NEGLIGIBLE):
                    search.params[j], search.value[0] = step, found
                elif search.params[j] or abs(found - value) < NEGLIGIBLE:
                    break
                step /= 10.0
        if search.params[j]:
            return True
    return False


@kernel
def _measure_scales(search: Minimizer, keep: bool) -> int:
    """Measure the scale of each parameter that can move, or `keep` it, and return their count."""
    count = 0
    for j in range(search.params.size):
        value, last = search.params[j], search.scales[j]
        if not search.free[j] or (search.variance[j] and value == 0.0):
            search.scales[j] = 0.0
        elif keep and last:
            count += 1
        elif search.variance[j]:
            search.scales[j], count = min(_measure(search, j, 0.2), 1.0), count + 1
        else:
            search.scales[j], count = _measure(search, j, last or 0.1 * abs(value) or 0.1), count + 1
    return count


@entry
def minimize(search: Minimizer, maxiter: int, precision: float, descend: int) -> None:
    """Move `params` to a local minimum, and leave its projected gradient in `slopes`, unless it is rough.

    `descend` is the address of that entry.
    """
    size, rough, stalled, checked = search.params.size, precision > TOLERANCE, False, False
    search.value[0], search.iterations[0], near = _value_with(search, -1, 0.0, 0), 0, False
    for j in range(size):
        search.scales[j], search.x[j] = 0.0, 0.0
    if search.value[0] < math.inf:
        for round_ in range(ROUNDS + 1):
            lifted = round_ > 0 and _lift_zero(search)
            if rough and round_ and not lifted:
                break
            moving, used = _measure_scales(search, near and not lifted), search.iterations[0]
            last = (stalled and not lifted) or used >= maxiter or round_ == ROUNDS
            if round_ or last:
                checked = _evaluate(search, search.x, search.slopes) < math.inf
                if last or (not lifted and _steepest(search) <= min(30.0 * precision, TOLERANCE)):
                    break
            before, checked = search.value[0], False
            flat = 0.2 * precision * precision
            near = not moving or invoke(descend, (search, maxiter - used, precision, flat)) <= NEARBY
            for j in range(size):
                if search.free[j] and search.variance[j] and search.params[j] > 0.0:
                    found = _value_with(search, j, 0.0, 0)
                    if found <= search.value[0] + 1e-3 * NEGLIGIBLE:
                        search.params[j], search.value[0] = 0.0, found
            stalled = round_ > 0 and before - search.value[0] < 1e-3 * NEGLIGIBLE
    for j in range(size):
        search.slopes[j] = _projected(search, j) if checked else math.inf if search.free[j] else 0.0
