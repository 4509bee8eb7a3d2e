"""The parameters that a model declares, and what each of them is."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ssfilters.arrays import Array
from ssfilters.core.estimate import Covariance
from ssfilters.fitting import parameters
from ssfilters.fitting.parameters import Parameter, Space


def from_partial(correlations: Array) -> Array:
    """Return the autoregression with these partial autocorrelations (Durbin and Levinson)."""
    found: list[float] = []
    for last in correlations.tolist():
        found = [*(a - last * b for a, b in zip(found, found[::-1], strict=True)), last]
    return np.array(found)


def _stationary(free: Array) -> Array:
    """Map free numbers to a stationary autoregression, as statsmodels does (Monahan 1984)."""
    return from_partial(-free / np.sqrt(1 + free**2))


def _unrestricted(coefficients: Array) -> Array:
    """Invert `_stationary`."""
    last = coefficients[-1:]
    if not last.size:
        return last
    earlier = (coefficients[:-1] + last * coefficients[-2::-1]) / (1 - last**2)
    return np.append(_unrestricted(earlier), -last / np.sqrt(1 - last**2))


def as_parameters(params: Mapping[str, float | Parameter] | None) -> dict[str, Parameter]:
    """Return a model's `params`, in which a number is a start value."""
    return {
        name: p if isinstance(p, Parameter) else Parameter(float(p)) for name, p in (params or {}).items()
    }


class Declared:
    """Some parameters by name, and then those of the `covariances`.

    Of the named ones, `shocks` and `noises` are the variances of the states and of the observations. Each of
    the `autoregressions` lists the coefficients of its lags, which together stay stationary. `guarded` is as
    for `Mapping`.
    """

    def __init__(
        self,
        named: Mapping[str, Parameter],
        covariances: Sequence[Covariance] = (),
        shocks: Collection[str] = (),
        noises: Collection[str] = (),
        autoregressions: Sequence[Sequence[str]] = (),
        guarded: bool = False,
    ) -> None:
        self.named, self.covariances = dict(named), list(covariances)
        self.names = names = [*named, *(name for cov in covariances for name in cov.names)]
        if repeated := [name for name in named if names.count(name) > 1]:
            raise ValueError(f"The model already has a parameter named {repeated[0]!r}. Choose another name.")
        self.start: Array = np.r_[[p.start for p in named.values()], *(cov.start for cov in covariances)]
        ends = np.cumsum([len(named), *(len(cov.names) for cov in covariances)]).tolist()
        self.spans = [slice(first, stop) for first, stop in pairwise(ends)]
        self.autoregressions = [[names.index(name) for name in lags] for lags in autoregressions if lags]
        self.noises = np.isin(
            names, [*noises, *(n for cov in covariances if cov.is_noise for n in cov.names)]
        )
        space = Space().declaring(self.named)
        space = replace(space, variance=np.isin(space.names, [*shocks, *noises]))
        mapped = [j for lags in self.autoregressions for j in lags]
        for cov, span in zip(covariances, self.spans, strict=True):
            full = cov.kind == "full"
            space = space.extended(cov.names, [(-np.inf if full else 0.0, np.inf)] * len(cov.names), not full)
            mapped += range(span.start, span.stop) if full else []
        places = np.array(mapped, np.intp)
        maps = (partial(self._joint, inverse=inverse) for inverse in (False, True))
        mapping = parameters.Mapping(next(maps), next(maps), len(names), places, places, guarded=guarded)
        self.space = replace(space, mapping=mapping if mapped else None)

    def _joint(self, values: Array, inverse: bool) -> Array:
        """Apply the maps of the autoregressions and the covariances."""
        values = values.copy()
        for lags in self.autoregressions:
            values[lags] = (_unrestricted if inverse else _stationary)(values[lags])
        for cov, span in zip(self.covariances, self.spans, strict=True):
            values[span] = (cov.unconstrain if inverse else cov.constrain)(values[span])
        return values

    def transform(self, values: ArrayLike, inverse: bool = False) -> Array:
        """Map free numbers to parameters, or back."""
        mapped = self._joint(np.array(values, ndmin=1) * 1.0, inverse)
        for j, parameter in enumerate(self.named.values()):
            mapped[j] = (parameter.unconstrain if inverse else parameter.constrain)(mapped[j])
        return mapped

    def covariance_matrices(self, values: Array) -> list[Array]:
        """Return each covariance at these parameters, with time first."""
        return [cov.matrices(values[span]) for cov, span in zip(self.covariances, self.spans, strict=True)]

    def check_can_fix(self, names: set[str]) -> None:
        """Refuse to hold a part of an autoregression."""
        for lags in self.autoregressions:
            if 0 < sum(self.names[j] in names for j in lags) < len(lags):
                raise ValueError("Hold all the autoregression's coefficients fixed, or none: they are tied.")
