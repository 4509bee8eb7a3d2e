"""A linear model with one source of error: y = Z a + d + v, and a ← T (a + G v) + c."""

import itertools
from collections.abc import Callable
from functools import cached_property, partial
from typing import Self

import numpy as np

from ssfilters.adapters.model import BoundModel, StateSpaceModel
from ssfilters.arrays import Array, Mask, generic_point
from ssfilters.core.model import SystemValues
from ssfilters.estimation.criteria import mean_squared_changes
from ssfilters.filters.constant.gains import FreeGain, GainForm, Point, SmoothingGain
from ssfilters.fitting.differences import moved
from ssfilters.fitting.parameters import Mapping, Parameter, Space
from ssfilters.kernels.workspace import split_system
from ssfilters.models.structural import StructuralModel

_MEANS = ("design", "obs_intercept", "transition", "state_intercept", "initial_state")


def _moves_means(model: BoundModel, values: Array, j: int) -> bool:
    here, there = (split_system(*model.system(at)[:2]) for at in (values, moved(values, j, 0.01 * values[j])))
    return any((getattr(here, name) != getattr(there, name)).any() for name in _MEANS)


class InnovationsForm(BoundModel):
    """Its parameters are those of the model that move a mean, then the gain's, then those of v's covariance.

    `selection` holds G, `obs_cov` that covariance, and every other covariance is zero.
    """

    def __init__(self, model: StateSpaceModel, diffuse: str) -> None:
        super().__init__(model, diffuse)
        self._plain = plain = BoundModel(model, diffuse)
        free = generic_point(len(plain.names))
        self._held = plain.transform(free) if plain.names else free
        if (
            not self.linear
            or self.pending
            or any(len(plain.matrices(self._held)[n]) > 1 for n in ("design", "transition"))
        ):
            raise ValueError(
                "A constant gain needs a linear model whose design and transition never change. Give any "
                "regressors as exog with fixed coefficients, and not to VARMAX."
            )
        self._kept = np.flatnonzero([_moves_means(plain, self._held, j) for j in range(free.size)])
        structural = isinstance(self.source, StructuralModel)
        self.form: GainForm = SmoothingGain(self.source) if structural else FreeGain(plain, self._held)
        series = self.data.series.names
        variances = ["sigma2" + f".{name}" * (len(series) > 1) for name in series]
        # v's covariance is L D L', and each entry of L regresses one innovation on an earlier one's own part.
        slopes = [
            f"slope.{series[i]}.{series[j]}" for i, j in zip(*np.tril_indices(len(series), -1), strict=True)
        ]
        self._variances = dict.fromkeys(variances, Parameter(1.0, (0, None)))
        self._slopes = dict.fromkeys(slopes, Parameter(0.0))
        self.names = (*(plain.names[j] for j in self._kept), *self.form.parameters, *variances, *slopes)
        self.fixed = {name: value for name, value in self.fixed.items() if name in self.names}
        self.analytic = False

    def _like(self, model: StateSpaceModel) -> Self:
        """A few other dates may not show which parameters matter, so this one's choice is kept."""
        other = object.__new__(type(self))
        BoundModel.__init__(other, model, self._diffuse)
        shared = ("_held", "_kept", "form", "_variances", "_slopes", "names", "analytic")
        vars(other).update(
            {name: vars(self)[name] for name in shared}, _plain=BoundModel(model, self._diffuse)
        )
        return other

    def with_values(self, endog: Array | None) -> Self:
        """Return the same model, with these values in place of its data's."""
        other = super().with_values(endog)
        other._plain = self._plain.with_values(endog)  # noqa: SLF001
        return other

    def without_data(self) -> Self:
        """Return the model with its dates and names, and no values."""
        other = super().without_data()
        vars(other).update(_plain=self._plain.without_data(), _burn=self.burn)
        return other

    @property
    def concentrated(self) -> bool:
        """No: the variance is a parameter."""
        return False

    @property
    def burn(self) -> int:
        """The dates from which the first state is worked out."""
        return int(vars(self).get("_burn") or max(self.form.burn(self.data.endog), self._plain.burn))

    def _split(self, values: Array) -> list[Array]:
        sizes = self._kept.size, len(self.form.parameters), len(self._variances)
        return np.split(np.real(values), list(itertools.accumulate(sizes)))

    def source_values(self, values: Array) -> Array:
        """Return the model's own parameters. Its variances have no effect."""
        whole = self._held.copy()
        whole[self._kept] = np.real(values[: self._kept.size])
        return whole

    def _point(self, values: Array) -> Point:
        whole = self.source_values(values)
        return Point(whole, self._plain.system(whole), self._split(values)[1])

    def _matrices(self, values: Array, point: Point) -> dict[str, Array]:
        *_, variances, slopes = self._split(values)
        lower = np.eye(variances.size)
        lower[np.tril_indices(variances.size, -1)] = slopes
        cov, gain = (lower * variances) @ lower.T, self.form.gain(self._plain, point)
        own = {"obs_cov": cov[None], "selection": gain[None], "state_cov": 0 * cov[None]}
        return point.system.matrices | own

    def matrices(self, values: Array) -> dict[str, Array]:
        """Return the matrices at these parameters."""
        return self._matrices(values, self._point(values))

    def system(self, values: Array) -> SystemValues:
        """Return the system at these parameters, with a first state that is taken as known."""
        state = self.form.first_state(self._plain, point := self._point(values))
        known = np.zeros((state.size,) * 2), np.zeros(state.size, int)
        return SystemValues.of(self._matrices(values, point), state, *known)

    @property
    def noises(self) -> Mask:
        """The parameters of the innovations' covariance."""
        return np.isin(self.names, [*self._variances, *self._slopes])

    def _through(self, function: Callable[[Array], Array], others: Array, values: Array) -> Array:
        """Apply a map of the model's whole vector to the parameters that are kept."""
        whole = others.copy()
        whole[self._kept] = values[: self._kept.size]
        return np.asarray(function(whole)[self._kept]) if self._kept.size else np.zeros(0)

    def transform(self, values: Array, inverse: bool = False) -> Array:
        """Map free numbers to parameters, or back."""
        others = self._held if inverse or not self._kept.size else super().transform(self._held, True)
        own = zip(
            (self.form.parameters | self._variances | self._slopes).values(),
            values[self._kept.size :],
            strict=True,
        )
        mapped = [p.unconstrain(value) if inverse else p.constrain(value) for p, value in own]
        return np.append(
            self._through(partial(self._plain.transform, inverse=inverse), others, values), mapped
        )

    @cached_property
    def space(self) -> Space:
        """The parameters' declarations."""
        whole, kept, mapping = self._plain.space, self._kept, None
        if (places := np.flatnonzero(whole.mapped[kept])).size and whole.mapping:
            constrain = partial(self._through, whole.mapping.constrain, whole.to_working(self._held))
            unconstrain = partial(self._through, whole.mapping.unconstrain, self._held)
            mapping = Mapping(constrain, unconstrain, kept.size, places, places, whole.mapping.shares)
        bounds = whole.lower[kept], whole.upper[kept], np.zeros(kept.size, bool)
        space = Space(self.names[: kept.size], *bounds, mapping, whole.priors)
        return space.declaring(self.form.parameters).declaring(self._variances, True).declaring(self._slopes)

    def check_can_fix(self, names: set[str]) -> None:
        """Refuse to hold these parameters if the model's constraints cannot."""
        self._plain.check_can_fix(names & set(self._plain.names))

    @cached_property
    def _starts(self) -> Array:
        values, gains = self.form.starts(self._plain)
        rest = np.append(mean_squared_changes(self.data.endog), np.zeros(len(self._slopes)))
        rows = np.array([np.r_[values[self._kept], own, rest] for own in gains])
        stable = [np.isfinite(self.system(row).flat).all() for row in rows]
        return np.asarray(rows[stable] if any(stable) else rows)

    @cached_property
    def start_params(self) -> Array:
        """Where the search begins."""
        return np.asarray(self._starts[0])

    def other_starts(self, start: Array, found: Array) -> list[Array]:
        """Return the further starts."""
        return list(self._starts[1:, None])
