"""The log density of k jointly Student-t values, and its derivatives. `tail` is 1/ν, and 0 is the normal.

With d the sum of their whitened squares and F their scale matrix, it is constant − (log|F| + innovation)/2.
"""

import math

from ssfilters._numba.compilation import inlined, kernel
from ssfilters.kernels.update import LOG_TWO_PI

# Below this product of the tail and k or d, exact formulas cancel, and series in the tail take their place.
NEARLY_NORMAL = 2e-3


@kernel
def student_constant(tail: float, count: int) -> float:
    """Return the part that no value moves."""
    extra = 0.0
    for j in range(count - 2, 0, -2):
        extra += math.log1p(j * tail)
    if count % 2:
        # log Γ((ν + 1)/2) − log Γ(ν/2), less its limit. The recurrence raises ν until a series holds.
        above, below, raised = 1.0, 1.0, 1.0
        while tail > 0.045 * raised:
            above, below, raised = above * raised, below * (raised + tail), raised + 2.0 * tail
        s = (tail / raised) ** 2
        extra -= tail / raised * (1 / 4 - s * (1 / 24 - s * (1 / 20 - s * (17 / 112 - s * 31 / 36))))
        extra += 0.5 * math.log(raised * (above / below) ** 2)
    return extra - 0.5 * count * LOG_TWO_PI


@inlined
def student_surprise(tail: float, count: int, distance: float) -> float:
    """Return (ν + k) log(1 + d/ν)."""
    x = tail * distance
    if x < NEARLY_NORMAL:
        return (
            (1.0 + tail * count)
            * distance
            * (1.0 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x / 6)))))
        )
    return (1.0 / tail + count) * math.log1p(x)


@kernel
def _digamma_rest(x: float) -> float:
    """Return log x − ψ(x), for x of at least 12."""
    s = 1.0 / (x * x)
    return 0.5 / x + s * (1.0 / 12.0 - s * (1.0 / 120.0 - s * (1.0 / 252.0 - s / 240.0)))


@kernel
def constant_slope(tail: float, count: int) -> float:
    """Return the derivative of `student_constant` in the tail."""
    k = float(count)
    if tail * k < NEARLY_NORMAL:
        return k * (k - 2.0) * (0.25 - tail * ((k - 1.0) / 6.0 - tail * k * (k - 2.0) / 8.0))
    # ψ(x + k/2) − ψ(x) − k/(2x) at x = ν/2, which the recurrence of ψ moves to where its series holds.
    x, half, gap = 0.5 / tail, 0.5 * k, -k * tail
    while x < 12.0:
        gap, x = gap + 1.0 / x - 1.0 / (x + half), x + 1.0
    gap += math.log1p(half / x) + _digamma_rest(x) - _digamma_rest(x + half)
    return -0.5 * gap / (tail * tail)


@inlined
def surprise_slope(tail: float, count: int, distance: float) -> float:
    """Return the derivative of `student_surprise` in the tail."""
    x = tail * distance
    if x < NEARLY_NORMAL:
        bend = -0.5 + x * (2.0 / 3.0 - x * (0.75 - 0.8 * x))
    else:
        bend = (x / (1.0 + x) - math.log1p(x)) / (x * x)
    return distance * (distance * bend + count / (1.0 + x))
