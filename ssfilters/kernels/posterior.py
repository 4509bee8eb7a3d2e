"""A log posterior and its gradient in one call: a sampler spends less on a short series than Python would."""

import math

from ssfilters._numba.compilation import entry, kernel
from ssfilters._numba.records import Record, invoke
from ssfilters.arrays import Integers, Matrix, Stack, Vector
from ssfilters.kernels.affine import AffineLikelihood, affine_entry, affine_loglike

# value = origin + size·f(u), with f the identity, softplus, its square, or the logistic function.
LINEAR, SOFTPLUS, SQUARED, LOGISTIC = range(4)


class PriorTable(Record):
    """Maps from free coordinates u to parameters, and each u's log prior density as a cubic spline.

    A spline's knots are evenly spaced in asinh((u − centre)/width), so that they reach far into the tails.
    """

    kinds: Integers
    origins: Vector
    sizes: Vector
    # A row for each: centre, width, first knot, spacing, and the count of pieces.
    grids: Matrix
    pieces: Stack
    # Outputs: the parameters, their derivatives, and the log prior's gradient.
    values: Vector
    slopes: Vector
    gradient: Vector


class Framed(Record):
    """A posterior as a function of z, where u = centre + root·z. `gradient` is an output."""

    table: PriorTable
    model: AffineLikelihood
    centre: Vector
    root: Matrix
    point: Vector
    gradient: Vector


class NutsChain(Record):
    """What nutpie hands back to each call. `density` is the address of `affine_posterior`."""

    density: int
    framed: Framed
    point: Vector
    steps: Integers


@kernel
def _map(kind: int, u: float) -> tuple[float, float]:
    if kind == LINEAR:
        return u, 1.0
    small = math.exp(-abs(u))
    logistic = (1.0 if u > 0.0 else small) / (1.0 + small)
    if kind == LOGISTIC:
        return logistic, small / (1.0 + small) ** 2
    softplus = max(u, 0.0) + math.log1p(small)
    return (softplus, logistic) if kind == SOFTPLUS else (softplus * softplus, 2.0 * softplus * logistic)


@entry
def log_prior(table: PriorTable, point: Vector) -> float:
    """Fill the table's outputs, and return the log density of the point. It is −∞ beyond the knots."""
    total = 0.0
    for j in range(point.size):
        value, slope = _map(table.kinds[j], point[j])
        table.values[j], table.slopes[j] = table.origins[j] + table.sizes[j] * value, table.sizes[j] * slope
        grid = table.grids[j]
        scaled = (point[j] - grid[0]) / grid[1]
        place = (math.asinh(scaled) - grid[2]) / grid[3]
        if not 0.0 <= place < grid[4]:
            return -math.inf
        c, x = table.pieces[j, int(place)], place - int(place)
        total += ((c[0] * x + c[1]) * x + c[2]) * x + c[3]
        table.gradient[j] = ((3.0 * c[0] * x + 2.0 * c[1]) * x + c[2]) / (
            grid[3] * grid[1] * math.hypot(1.0, scaled)
        )
    return total


@entry
def affine_posterior(framed: Framed, z: Vector) -> float:
    """Return the log posterior, and fill its gradient."""
    table, model, point, gradient = framed.table, framed.model, framed.point, framed.gradient
    for j in range(point.size):
        point[j], gradient[j] = affine_entry(framed.root, framed.centre, z, j), 0.0
    density = log_prior(table, point)
    if density == -math.inf:
        return density
    for j in range(point.size):
        model.values[j] = table.values[j]
    density += affine_loglike(model, 1)
    if density > -math.inf:
        for j in range(point.size):
            for k in range(point.size):
                gradient[k] += framed.root[j, k] * (table.gradient[j] + model.gradient[j] * table.slopes[j])
    return density


def chain_density(size: int, z: Vector, gradient: Vector, density: Vector, chain: NutsChain) -> int:
    """Fill the log posterior and its gradient. A status above 0 tells nutpie that the step diverged."""
    for j in range(size):
        chain.point[j] = z[j]
    density[0] = total = invoke(chain.density, (chain.framed, chain.point))
    for j in range(size):
        gradient[j] = chain.framed.gradient[j]
        total += gradient[j]
    return 0 if math.isfinite(total) else 4


def keep_draw(size: int, kept_size: int, z: Vector, kept: Vector, chain: NutsChain) -> int:
    """Copy a draw for nutpie's trace, and count it."""
    for j in range(size):
        kept[j] = z[j]
    chain.steps[0] += 1
    return 0
