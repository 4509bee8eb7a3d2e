"""How equations go on after their sample, given the next regressors."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssfilters.arrays import Array
from ssfilters.core.fixed import FixedFilter
from ssfilters.core.future import (
    COVARIANCES,
    Future,
    Horizon,
    Inputs,
    NonlinearTransition,
    PartialTransition,
    Position,
    future_rows,
)
from ssfilters.core.model import Dynamics
from ssfilters.equations.nonlinear import EquationDynamics, into
from ssfilters.equations.structure import Structure, structure_of


class EquationFuture(Future, name="Equations"):
    """The `specification`, the parameters' `values`, the covariances' `scale`, and the `past` regressors."""

    @property
    def _structure(self) -> Structure:
        return structure_of(str(self.arrays["specification"]))

    @property
    def needs(self) -> tuple[str, ...]:
        """The inputs that `ahead` takes."""
        return ("exog",) * bool(self.arrays["past"].shape[1])

    def _dynamics(self, rows: Array) -> EquationDynamics | None:
        if (structure := self._structure).linear:
            return None
        return EquationDynamics.of(structure, self.arrays["values"], rows, str(self.arrays["linearization"]))

    def own_dynamics(self, series: int) -> Dynamics | None:
        """Return the functions, which the text gives."""
        past = self.arrays["past"]
        return self._dynamics(np.ones((len(past) + 1, past.shape[1])))

    def ahead(self, now: FixedFilter, steps: int, position: Position, inputs: Inputs) -> Horizon:
        """Return the next dates."""
        structure, past = self._structure, self.arrays["past"]
        new = (
            future_rows("exog", inputs.get("exog"), steps, past.shape[1])
            if self.needs
            else np.zeros((steps, 0))
        )
        rows: Any = np.vstack([past, new])
        found = structure.matrices(self.arrays["values"], rows)
        found |= {name: self.arrays["scale"] * found[name] for name in COVARIANCES}
        structure.check_finite(found, lambda t: f"step {t + 1} of the new dates")
        first, dynamics = {name: matrix[0] for name, matrix in found.items()}, self._dynamics(rows)
        partial = PartialTransition.shift(first["state_intercept"]) if structure.pending else None
        if "state_cov" in structure.waiting:
            noise = first["selection"] @ first["state_cov"] @ first["selection"].T
            partial = PartialTransition(first["transition"], first["state_intercept"], noise)
        if partial and dynamics:
            partial = NonlinearTransition.of(partial, now, dynamics.at(into(*dynamics.steps[[0, 0]])[None]))
        found = structure.leading(found, steps)
        return Horizon(
            {name: found[name] for name in {*structure.dated, *structure.waiting}},
            partial,
            steps=dynamics.steps if dynamics else None,
            future=replace(self, arrays=self.arrays | {"past": rows[steps:]}),
            bridge={name: first[name] for name in structure.waiting},
        )
