"""Declarations of parameters. One declaration serves the optimiser, the sampler and the summary."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from ssfilters.arrays import Array, Mask, Positions

# A parameter within this share of its range from a bound is on it.
_NEAR_BOUND = 1e-8


class Prior(Protocol):
    """A frozen continuous SciPy distribution."""

    @property
    def dist(self) -> stats.rv_continuous: ...
    def cdf(self, x: ArrayLike) -> Array: ...
    def sf(self, x: ArrayLike) -> Array: ...
    def ppf(self, q: ArrayLike) -> Array: ...
    def logpdf(self, x: ArrayLike) -> Array: ...
    def support(self) -> tuple[float, float]: ...


def check_prior(prior: Prior, owner: str) -> None:
    """Refuse what is not one frozen continuous distribution."""
    frozen = isinstance(getattr(prior, "dist", None), stats.rv_continuous)
    if not frozen or np.ndim(edge := prior.support()[0]) or np.isnan(edge):
        raise TypeError(
            f"The prior for {owner} must be a frozen continuous SciPy distribution, such as "
            "stats.gamma(2, scale=1)."
        )


@dataclass(frozen=True)
class Parameter:
    """A parameter to estimate.

    Parameters
    ----------
    start
        Where the search begins.
    bounds
        The least and the greatest value, both allowed. `None` leaves that side open.
    prior
        A frozen SciPy distribution, which `sample` cuts to the bounds and uses unless it is given another.
        `fit` ignores it.

    Examples
    --------
    >>> import ssfilters as ssf
    >>> ssf.Parameter(0.95, bounds=(0.5, None)).limits
    (0.5, inf)
    """

    start: float
    bounds: tuple[float | None, float | None] = (None, None)
    prior: Prior | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        lower, upper = self.limits
        if not lower < upper:
            raise ValueError(f"A parameter's bounds must rise, but they are {self.bounds}.")
        if not (math.isfinite(self.start) and lower <= self.start <= upper):
            raise ValueError(f"The start value {self.start} is not a number within the bounds {self.bounds}.")
        if self.prior is not None:
            check_prior(self.prior, "a parameter")

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds, with infinity for an open side."""
        lower, upper = self.bounds
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    def constrain(self, free: float) -> float:
        """Map any number into the bounds: by a sine between two, or by a square beyond one."""
        lower, upper = self.limits
        if math.isfinite(lower) and math.isfinite(upper):
            return lower + (upper - lower) * (1 + math.sin(free)) / 2
        return lower + free**2 if math.isfinite(lower) else upper - free**2 if math.isfinite(upper) else free

    def unconstrain(self, value: float) -> float:
        """Invert `constrain`."""
        lower, upper = self.limits
        if not lower <= value <= upper:
            raise ValueError(f"The value {value} is outside the bounds {self.bounds}.")
        if math.isfinite(lower) and math.isfinite(upper):
            return math.asin(2 * (value - lower) / (upper - lower) - 1)
        gap = min(value - lower, upper - value)
        return math.sqrt(gap) if math.isfinite(gap) else value


@dataclass(frozen=True)
class Mapping:
    """A constraint that bounds cannot state, such as stationarity, as a map from free numbers.

    Both functions take and return the model's whole parameter vector. `outputs` are the entries that
    need the map, and `inputs` all the entries that those depend on. With `shares`, the numbers behind the
    outputs are not free but lie in [0, 1], so that a search can reach the constraint's edge. It is
    `guarded` if the likelihood has no value outside the constraint, so that a search can do without the map.
    """

    constrain: Callable[[Array], Array]
    unconstrain: Callable[[Array], Array]
    size: int
    outputs: Positions
    inputs: Positions
    shares: bool = False
    guarded: bool = False


@dataclass(frozen=True)
class Space:
    """Where a vector of parameters may lie.

    Its working coordinates are each variance's square root, with either sign, the free numbers behind
    mapped parameters, and the other parameters as they are.
    """

    names: tuple[str, ...] = ()
    lower: Array = field(default_factory=lambda: np.zeros(0))
    upper: Array = field(default_factory=lambda: np.zeros(0))
    variance: Mask = field(default_factory=lambda: np.zeros(0, bool))
    mapping: Mapping | None = None
    # Those that were declared with the parameters, by name.
    priors: dict[str, Prior] = field(default_factory=dict)

    def declaring(self, named: dict[str, Parameter], variance: bool = False) -> Self:
        """Return the space with these declared parameters at its end."""
        priors = {name: given.prior for name, given in named.items() if given.prior is not None}
        space = self.extended(list(named), [given.limits for given in named.values()], variance)
        return replace(space, priors=self.priors | priors)

    def extended(self, names: Sequence[str], limits: Sequence[tuple[float, float]], variance: bool) -> Self:
        """Return the space with more parameters at its end."""
        lower, upper = np.reshape(limits, (-1, 2)).T
        return replace(
            self,
            names=(*self.names, *names),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
            variance=np.append(self.variance, np.full(len(names), variance)),
        )

    @property
    def mapped(self) -> Mask:
        """Which parameters come out of the mapping."""
        mask = np.zeros(len(self.names), bool)
        if self.mapping:
            mask[self.mapping.outputs] = True
        return mask

    @cached_property
    def working_bounds(self) -> tuple[Array, Array]:
        """The least and the greatest working coordinates."""
        mapped = self.mapped
        lower = np.where(self.variance, -np.inf, self.lower)
        upper = np.where(self.variance, np.inf, self.upper)
        lower[mapped], upper[mapped] = (
            (0.0, 1.0) if self.mapping and self.mapping.shares else (-np.inf, np.inf)
        )
        return lower, upper

    def nearby(self, params: Array) -> Array:
        """Return a point near these that is no special case, as a coefficient of 0 or 1 is."""
        return np.asarray(np.clip(0.99 * np.where(params == 0, 0.011, params), self.lower, self.upper))

    def on_boundary(self, params: Array) -> Mask:
        """Say which parameters sit on one of their bounds."""
        margin = np.nan_to_num(_NEAR_BOUND * (self.upper - self.lower), posinf=0.0)
        mask: Mask = (params <= self.lower + margin) | (params >= self.upper - margin)
        return mask

    def intervals(self, params: Array, errors: Array, alpha: float) -> Array:
        """Return each parameter's confidence limits, within its bounds.

        A variance's error grows with it, and so does that of anything far nearer its lower bound than its
        upper one. Their upper limit is normal on the log of that distance. Next to the bound, up to one
        standard error is added to the distance, which keeps the limit finite.
        """
        reach, gaps = special.ndtri(1 - alpha / 2) * errors, params - self.lower
        with np.errstate(all="ignore"):
            gaps = gaps + errors**2 / (gaps + errors)
            above = np.where(10 * gaps < self.upper - params, gaps * np.expm1(reach / gaps), reach)
        return np.asarray(np.clip([params - reach, params + above], self.lower, self.upper).T)

    def from_working(self, working: Array) -> Array:
        """Return the parameters at these working coordinates."""
        params = np.where(self.variance, working * working, working)
        if mapping := self.mapping:
            # A logistic map overflows on its way to the right limit.
            with np.errstate(over="ignore"):
                params[mapping.outputs] = mapping.constrain(working[: mapping.size])[mapping.outputs]
        return params

    def to_working(self, params: Array) -> Array:
        """Return the working coordinates of parameters. They are NaN where the mapping cannot reach."""
        working = np.where(self.variance, np.sqrt(np.abs(params)), params)
        if mapping := self.mapping:
            try:
                with np.errstate(all="ignore"):
                    working[mapping.outputs] = mapping.unconstrain(params[: mapping.size])[mapping.outputs]
            except (np.linalg.LinAlgError, ValueError):
                working[mapping.outputs] = np.nan
        return working

    def pull_back(self, working: Array, params: Array, gradient: Array, steps: Array) -> Array:
        """Turn a gradient in the parameters into one in working coordinates.

        The mapping is differenced over `steps`. Its error tilts the gradient, but does not move its zero.
        """
        result = np.where(self.variance, 2 * working * gradient, gradient)
        if mapping := self.mapping:
            outputs = mapping.outputs
            result[outputs] = 0.0
            with np.errstate(over="ignore"):
                for j in mapping.inputs[steps[mapping.inputs] > 0]:
                    moved = working[: mapping.size].copy()
                    moved[j] += steps[j]
                    change = mapping.constrain(moved)[outputs] - params[outputs]
                    result[j] += gradient[outputs] @ change / steps[j]
        return result
