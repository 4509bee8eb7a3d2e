"""Priors by parameter name, on the scale that the summary shows."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ssfilters.arrays import Array, Mask
from ssfilters.fitting.parameters import Space

# A prior may lose this much of its mass to a parameter's bounds. More suggests another scale.
_OUTSIDE = 0.05


@dataclass(frozen=True)
class Landscape:
    """What a sampler knows of the likelihood beforehand, for the whole vector of parameters.

    Attributes
    ----------
    mode, errors
        The estimates, and about one standard error of each.
    typical
        For each variance, a size that the data's scale suggests.
    shapes
        A Beta prior's two shapes, for some bounded parameters.
    """

    space: Space
    free: Mask
    mode: Array
    errors: Array
    typical: Array
    observations: int
    shapes: Mapping[str, tuple[float, float]]


def unbundle(space: Space, point: Array) -> Space:
    """Turn each mapped parameter that depends on its own free number alone into one with plain bounds."""
    mapping, working = space.mapping, space.to_working(point)
    if mapping is None:
        return space
    base, alone = 0.3 + 0.2 * np.cos(np.arange(point.size)), np.eye(point.size)
    base = np.where(space.mapped, base, working)
    moves = np.array(
        [
            space.from_working(base + 0.37 * unit * (np.abs(base) + (base == 0))) != space.from_working(base)
            for unit in alone
        ]
    )
    lower, upper, coupled = space.lower.copy(), space.upper.copy(), []
    for j in mapping.outputs:
        if moves[j].sum() > 1 or moves[:, j].sum() > 1:
            coupled.append(j)
            continue
        with np.errstate(all="ignore"):
            ends = np.array(
                [space.from_working(np.where(alone[j], far, base))[j] for far in (-1e8, -600, 0, 600, 1e8)]
            )
        low, high = np.nanmin(ends), np.nanmax(ends)
        lower[j], upper[j] = -np.inf if low < -1e7 else low, np.inf if high > 1e7 else high
    outputs = np.array(coupled, dtype=np.intp)
    inputs = np.flatnonzero(moves[:, outputs].any(axis=1))
    rest = (
        type(mapping)(mapping.constrain, mapping.unconstrain, mapping.size, outputs, inputs)
        if coupled
        else None
    )
    return Space(space.names, lower, upper, space.variance, rest)


def _default(land: Landscape, j: int) -> Any:
    name, low, high, mode = land.space.names[j], land.space.lower[j], land.space.upper[j], land.mode[j]
    # What one observation alone would say of the parameter.
    vague = land.errors[j] * math.sqrt(land.observations)
    if land.space.variance[j]:
        return stats.gamma(0.5, scale=2 * max(9 * land.typical[j], 4 * mode))
    if name.partition(".")[0] == "kappa" and name in land.shapes:
        return stats.beta(*land.shapes[name], scale=2)
    if math.isfinite(high - low):
        return stats.beta(*land.shapes.get(name, (1, 1)), loc=low, scale=high - low)
    centre = low if math.isfinite(low) else high if math.isfinite(high) else 0.0
    spread = max(2.5 * abs(mode - centre), 2 * vague)
    if math.isfinite(low) or math.isfinite(high):
        return stats.truncnorm((low - centre) / spread, (high - centre) / spread, centre, spread)
    return stats.norm(0.0, spread)


def _describe(prior: Any) -> str:
    shown = [f"{value:.4g}" for value in getattr(prior, "args", ())]
    shown += [f"{name}={value:.4g}" for name, value in getattr(prior, "kwds", {}).items()]
    return f"{prior.dist.name}({', '.join(shown)})"


class Priors(Mapping[str, Any]):
    """A frozen SciPy distribution for each free parameter.

    The parameters are independent. Each prior is cut to what the model allows, which for some is a joint
    region such as stationarity.
    """

    def __init__(self, land: Landscape, given: Mapping[str, Any] | None) -> None:
        self._land, self._given = land, dict(given or {})
        self._places = {land.space.names[j]: int(j) for j in np.flatnonzero(land.free)}
        if not isinstance(given, Priors) or set(given) != set(self._places):
            for name, prior in self._given.items():
                self._check(name, prior)
        self._priors = {name: self._given.get(name) or _default(land, j) for name, j in self._places.items()}

    def _check(self, name: str, prior: Any) -> None:
        if name not in self._places:
            raise ValueError(
                f"There is a prior for {name!r}, but the free parameters are {list(self._places)}."
            )
        if (
            not isinstance(getattr(prior, "dist", None), stats.rv_continuous)
            or np.ndim(prior.median())
            or np.isnan(prior.median())
        ):
            raise TypeError(
                f"The prior for {name!r} must be a frozen continuous SciPy distribution, such as "
                "stats.gamma(2, scale=1)."
            )
        space, j = self._land.space, self._places[name]
        outside = prior.cdf(space.lower[j]) + prior.sf(space.upper[j])
        # A stationarity constraint is expected to cut a prior. A variance's bound at zero is not.
        if outside > (0.9 if (space.lower[j], space.upper[j]) == (-1, 1) else _OUTSIDE):
            kind = "a variance, not a standard deviation or a logarithm, and " if space.variance[j] else ""
            raise ValueError(
                f"The prior for {name!r} has the wrong support: {outside:.0%} of it lies outside the range. "
                f"The parameter is {kind}between {space.lower[j]:g} and {space.upper[j]:g}."
            )

    def __getitem__(self, name: str) -> Any:
        return self._priors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def _support(self, name: str) -> tuple[float, float]:
        space, j, (low, high) = self._land.space, self._places[name], self[name].support()
        return float(max(low, space.lower[j])), float(min(high, space.upper[j]))

    def _quantiles(self, name: str, shares: Any) -> Array:
        low, high = self[name].cdf(self._support(name))
        return np.asarray(self[name].ppf(low + (high - low) * np.asarray(shares)))

    def summary(self) -> pd.DataFrame:
        """Return each prior, what it is on, and its median and 95% range before any joint constraint."""
        space, rows = self._land.space, {}
        for name, j in self._places.items():
            scale = (
                "the variance"
                if space.variance[j]
                else "the value, within the joint constraint"
                if space.mapped[j]
                else "the value"
            )
            origin = "given" if name in self._given else "default"
            rows[name] = [_describe(self[name]), scale, origin, *self._quantiles(name, [0.025, 0.5, 0.975])]
        return pd.DataFrame.from_dict(
            rows, orient="index", columns=["prior", "on", "source", "2.5%", "50%", "97.5%"]
        )

    def __repr__(self) -> str:
        return str(self.summary().to_string(float_format="{:.4g}".format))
