"""Correlated and autoregressive noises, carried as further states."""

from typing import Any

import numpy as np

from ssfilters.arrays import Array
from ssfilters.fitting.parameters import Parameter
from ssfilters.models.base import as_matrices

_NEAR_ONE = 0.9999


def _coefficients(name: str, given: Any, size: int) -> Array:
    """Return autoregressive coefficients with a row for each element and a column for each lag."""
    values = np.array(
        given.start if isinstance(given, Parameter) else 0.0 if given is None else given, dtype=float
    )
    if values.ndim > 2 or (values.ndim and len(values) != size):
        raise ValueError(
            f"{name} must be a number, or have a row for each of {size} elements, not the shape "
            f"{values.shape}."
        )
    values = np.array(np.broadcast_to(values, size)[:, None] if values.ndim < 2 else values)
    if not np.isfinite(values).all() or max(np.abs(np.roots([1, *-row])).max() for row in values) >= 1:
        raise ValueError(
            f"{name} must describe a stationary noise. Put a unit root in the model's own states."
        )
    return values


class Noises:
    """Where a linear model's noises sit in its state: after its own states come η's lags, and then ε's."""

    def __init__(
        self, states: int, shocks: int, series: int, cross_cov: Any, obs_ar: Any, state_ar: Any
    ) -> None:
        self.own, self._sizes = states, {"state_ar": shocks, "obs_ar": series}
        self._blocks: dict[str, tuple[int, Array]] = {}
        self.parameters: dict[str, Parameter] = {}
        self._estimated: list[int] = []
        self.states = states
        for name, given in (("state_ar", state_ar), ("obs_ar", obs_ar)):
            if given is None and cross_cov is None:
                continue
            size = self._sizes[name]
            self._blocks[name] = self.states, _coefficients(name, given, size)
            if isinstance(given, Parameter):
                bounds = max(given.limits[0], -_NEAR_ONE), min(given.limits[1], _NEAR_ONE)
                self.parameters |= {
                    name + f".{i}" * (size > 1): Parameter(given.start, bounds, prior=given.prior)
                    for i in range(size)
                }
                self._estimated += range(self.states, self.states + size)
            self.states += self._blocks[name][1].size
        self.shocks = shocks + series * ("obs_ar" in self._blocks)
        self._cross = np.zeros((shocks, series, 1))
        if isinstance(cross_cov, Parameter):
            self.parameters |= {
                "cross_cov" + f".{i}.{j}" * (shocks * series > 1): cross_cov
                for i, j in np.ndindex(shocks, series)
            }
        elif cross_cov is not None:
            self._cross = as_matrices("cross_cov", cross_cov, (shocks, series), None)

    def state_names(self, series: list[str]) -> list[str]:
        """Return the names of the added states."""
        names = {
            "state_ar": [f"shock.{i}" for i in range(self._sizes["state_ar"])],
            "obs_ar": [f"noise.{s}" for s in series],
        }
        return [
            element + f".L{lag}" * (lag > 0)
            for name, (_, lags) in self._blocks.items()
            for lag in range(lags.shape[1])
            for element in names[name]
        ]

    def augment(self, fixed: dict[str, Array]) -> dict[str, Array]:
        """Return the model's fixed matrices, with time last, for the longer state."""
        if not self._blocks:
            return fixed
        m, extra, (r, p) = self.own, (0, self.states - self.own), self._sizes.values()
        design = np.pad(fixed["design"], ((0, 0), extra, (0, 0)))
        transition = np.pad(fixed["transition"], (extra, extra, (0, 0)))
        selection = np.pad(fixed["selection"], (extra, (0, self.shocks - r), (0, 0)))
        for name, (first, lags) in self._blocks.items():
            size, span = len(lags), slice(first, first + lags.size)
            companion = np.eye(lags.size, k=-size)
            companion[:size] = np.hstack([np.diag(column) for column in lags.T])
            transition[span, span] = companion[..., None]
            if name == "obs_ar":
                design[:, first : first + p] = selection[first : first + p, r:] = np.eye(p)[..., None]
            else:
                dates = max(transition.shape[-1], selection.shape[-1])
                transition = np.array(np.broadcast_to(transition, (*transition.shape[:2], dates)))
                transition[:m, first : first + r], selection[:m] = fixed["selection"], 0.0
                selection[first : first + r, :r] = np.eye(r)[..., None]
        intercept = np.pad(fixed["state_intercept"], (extra, (0, 0)))
        return {
            **fixed,
            "design": design,
            "transition": transition,
            "selection": selection,
            "state_intercept": intercept,
        }

    def entries(self, transition: Array, values: Array, obs_cov: Array, state_cov: Array) -> dict[str, Array]:
        """Return the matrices that the noises' parameters and the two covariances set, with time first."""
        found, count = {"obs_cov": obs_cov, "state_cov": state_cov}, len(self._estimated)
        if count:
            found["transition"] = transition.astype(values.dtype)
            found["transition"][:, self._estimated, self._estimated] = values[:count]
        if "obs_ar" in self._blocks:
            if max(len(obs_cov), len(state_cov)) > 1:
                raise ValueError("With obs_ar or cross_cov, obs_cov and state_cov cannot change by date.")
            cross = (values[count:] if len(values) > count else self._cross).reshape(self._cross.shape[:2])
            found["state_cov"] = np.block([[state_cov[0], cross], [cross.T, found.pop("obs_cov")[0]]])[None]
        return found
