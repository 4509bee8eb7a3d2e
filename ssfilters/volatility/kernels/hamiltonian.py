"""The posterior of the log variances with the states integrated out, and Hamiltonian steps on it.

A log variance is h = volatility·x, where x has unit shocks and the tridiagonal precision Ω. Normal
pseudo-observations of h, with precisions κ, approximate the likelihood. Under them x has the precision
B'B = Ω + volatility²·κ, for a bidiagonal B, and η = B x − s is standard normal whatever the parameters.
So the sampler moves η, which is nearly independent of the parameters in the exact posterior too. The
approximation only sets these coordinates: a poor one slows the chain, and does not bias it.

A Student-t shock's variance has a further factor λ, where 1/λ is gamma with shape and rate a = ν/2. Its
coordinate w is nearly standard normal at any ν as well: log λ = u + u²/6 + u³/36, with u = w/√a + 1/(3a).
"""

import math

from ssfilters._numba.compilation import entry, inlined, kernel
from ssfilters._numba.records import Record, at
from ssfilters.arrays import Integers, Matrix, Stack, Vector
from ssfilters.kernels.unpadded import copy_vector
from ssfilters.volatility.kernels.kalman import FAR, Conditional, differentiate, effective_gains, filter_given
from ssfilters.volatility.kernels.roots import factor_date

# Below this, a tail cannot be told from none.
LEAST_TAIL = 1e-9


class Latent(Record):
    """The log variances of the moving `parts`. Matrices are date × moving part."""

    model: Conditional
    parts: Integers
    # Each one's volatility, then each one's persistence, and then the tail.
    settings: Vector
    # A rise of each h at all dates. It is zero but while κ is differenced.
    nudges: Vector
    # κ, and κ times the pseudo-observation of h plus the log of the model's own variance, which is `levels`.
    information: Matrix
    evidence: Matrix
    levels: Vector
    # One over B's diagonal, s, x, and −log|B|.
    inverses: Matrix
    shifts: Matrix
    paths: Matrix
    log_jacobian: Vector
    # The slope of log λ in w.
    stretches: Matrix
    # η, and w if there are tails. `forces` is the gradient, less that of a standard normal density.
    position: Stack
    forces: Stack
    # The same memory, flat, and room for a copy.
    flat_position: Vector
    flat_forces: Vector
    saved: Vector


@kernel
def _log_variance(roots: Stack, k: int) -> float:
    """Return the log of a part's mean variance, or 0 if it has none."""
    total = 0.0
    for t in range(roots.shape[0]):
        total += roots[t, k, k] ** 2
    return math.log(total / roots.shape[0]) if total > 0.0 else 0.0


@entry
def prepare(latent: Latent) -> None:
    """Take the system and the first moments that the workspace holds, and find B and s."""
    work, roots, settings = latent.model.work, latent.model.roots, latent.settings
    (dates, count), shocks = latent.paths.shape, roots.shocks.shape[1]
    copy_vector(work.moments, latent.model.first)
    for t in range(max(roots.noises.shape[0], roots.loadings.shape[0])):
        factor_date(work, roots, t, t == 0)
    total, product = 0.0, 1.0
    for c in range(count):
        k, volatility, persistence = latent.parts[c], settings[c], settings[count + c]
        level = _log_variance(roots.shocks, k) if k < shocks else _log_variance(roots.noises, k - shocks)
        latent.levels[c], later, pull = level, 1.0, 0.0
        for t in range(dates - 1, -1, -1):
            information = latent.information[t, c]
            own = 1.0 + volatility**2 * information + persistence**2
            pull = volatility * (latent.evidence[t, c] - information * level) + persistence * later * pull
            later = 1.0 / (own - persistence**2 * later)
            latent.inverses[t, c] = math.sqrt(later)
            latent.shifts[t, c] = pull * latent.inverses[t, c]
            product *= later
            if not 1.0 / FAR < product < FAR:
                total, product = total + math.log(product), 1.0
    latent.log_jacobian[0] = 0.5 * (total + math.log(product))


@inlined
def _shape(latent: Latent) -> float:
    return 0.5 / max(latent.settings[-1], LEAST_TAIL)


@kernel
def _apply_scales(latent: Latent) -> float:
    """Put each λ on its factor. Returns the log density of w, and leaves the prior's part of its forces."""
    (dates, count), shape, product = latent.paths.shape, _shape(latent), 1.0
    spread = 1.0 / math.sqrt(shape)
    total = dates * count * ((shape - 0.5) * math.log(shape) - shape - math.lgamma(shape))
    for t in range(dates):
        for c in range(count):
            w = latent.position[1, t, c]
            u = spread * (w + spread / 3.0)
            log_scale, slope = u * (1.0 + u * (1.0 / 6.0 + u / 36.0)), 1.0 + u * (1.0 / 3.0 + u / 12.0)
            scale = math.exp(log_scale)
            excess = (1.0 - scale) / scale
            latent.model.factors[t, latent.parts[c]] *= scale
            latent.forces[1, t, c] = w + spread * (shape * excess * slope + (2.0 + u) / (6.0 * slope))
            latent.stretches[t, c] = spread * slope
            total, product = total - shape * (log_scale + excess), product * slope
            if not 1.0 / FAR < product < FAR:
                total, product = total + math.log(product), 1.0
    return float(total + math.log(product))


@entry
def log_density(latent: Latent) -> float:
    """Return the joint log density of the data and the position, but for a constant."""
    (dates, count), factors, total = latent.paths.shape, latent.model.factors, latent.log_jacobian[0]
    for c in range(count):
        volatility, persistence, x, part = (
            latent.settings[c],
            latent.settings[count + c],
            0.0,
            latent.parts[c],
        )
        for t in range(dates):
            inverse, last = latent.inverses[t, c], x
            x = inverse * (latent.shifts[t, c] + latent.position[0, t, c]) + persistence * inverse**2 * last
            total -= 0.5 * (x - persistence * last) ** 2
            latent.paths[t, c], factors[t, part] = x, math.exp(latent.nudges[c] + volatility * x)
    if latent.position.shape[0] > 1:
        total += _apply_scales(latent)
    total += filter_given(latent.model)
    return total if math.isfinite(total) else -math.inf


@entry
def find_forces(latent: Latent) -> None:
    """Fill the forces, after `log_density`."""
    (dates, count), slopes = latent.paths.shape, latent.model.slopes
    differentiate(latent.model)
    for c in range(count):
        volatility, persistence, pull = latent.settings[c], latent.settings[count + c], 0.0
        for t in range(dates - 1, -1, -1):
            slope = slopes[t, latent.parts[c]] + latent.information[t, c] * volatility * latent.paths[t, c]
            own = volatility * slope + pull
            pull = persistence * latent.inverses[t, c] ** 2 * own
            latent.forces[0, t, c] = latent.inverses[t, c] * own - latent.shifts[t, c]
    if latent.position.shape[0] > 1:
        for t in range(dates):
            for c in range(count):
                latent.forces[1, t, c] += latent.stretches[t, c] * slopes[t, latent.parts[c]]


@entry
def describe(latent: Latent, deviations: Matrix, gains: Matrix) -> None:
    """Fill in the moving parts' standard deviations and the series' gains, after `log_density`."""
    roots, shocks = latent.model.roots, latent.model.roots.shocks.shape[1]
    effective_gains(latent.model, gains)
    for c in range(latent.parts.size):
        k = latent.parts[c]
        for t in range(deviations.shape[0]):
            base = (
                at(roots.shocks, max(t - 1, 0))[k, k]
                if k < shocks
                else at(roots.noises, t)[k - shocks, k - shocks]
            )
            deviations[t, c] = base * math.exp(0.5 * latent.settings[c] * latent.paths[t, c])


@inlined
def _kinetic(momentum: Vector) -> float:
    total = 0.0
    for j in range(momentum.size):
        total += momentum[j] ** 2
    return 0.5 * total


@entry
def hamiltonian_step(
    latent: Latent, momentum: Vector, angle: float, steps: int, threshold: float
) -> tuple[float, float]:
    """Follow a trajectory, and stay at its end if the log of the acceptance ratio passes the threshold.

    Each step turns the position and the momentum by an angle, which is exact for a standard normal density,
    between two half kicks by the forces. Returns that log ratio, and the log density where the chain stays.
    """
    position, forces, cosine, sine = (
        latent.flat_position,
        latent.flat_forces,
        math.cos(angle),
        math.sin(angle),
    )
    copy_vector(position, latent.saved)
    density = log_density(latent)
    find_forces(latent)
    before = density - _kinetic(momentum)
    for step in range(steps):
        for j in range(position.size):
            kicked = momentum[j] + (angle if step else 0.5 * angle) * forces[j]
            position[j], momentum[j] = (
                cosine * position[j] + sine * kicked,
                cosine * kicked - sine * position[j],
            )
        density = log_density(latent)
        if density == -math.inf:
            break
        find_forces(latent)
    for j in range(position.size):
        momentum[j] += 0.5 * angle * forces[j]
    change = density - _kinetic(momentum) - before
    if not change > threshold:
        copy_vector(latent.saved, position)
        density = log_density(latent)
    return -math.inf if math.isnan(change) else change, density
