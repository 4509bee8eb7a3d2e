"""A filter's likelihood and its derivatives, under statsmodels' names."""

import math
from typing import Any

import numpy as np

from ssfilters.arrays import Array
from ssfilters.kernels.core import Fault
from ssfilters.options import choose
from ssfilters.statespace.base.declaration import DeclaredModel
from ssfilters.statespace.engine.realization import explain_fault
from ssfilters.statespace.search.information import Information


class LikelihoodModel(DeclaredModel):
    """The part of a filter that evaluates parameters on its engine."""

    def _checked(self, value: Any, allowed: Fault = Fault.NONE) -> Any:
        """Return the value of the engine's last run, unless that run failed."""
        if self._engine.core.fault[0] not in (Fault.NONE, allowed):
            raise explain_fault(self._engine.core, self._labels)
        return value

    def update(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, complex_step: bool = False
    ) -> Array:
        """Put parameters in the model's matrices."""
        values = self._complete(params, transformed, includes_fixed)
        self._engine.load(values)
        return values

    def loglike(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, complex_step: bool = False
    ) -> Any:
        """Return the sum of the filter's one-step log densities, or −∞ if the data are impossible."""
        if np.iscomplexobj(params):
            real = np.real(params)
            slope = self.score(real, transformed, includes_fixed) @ np.imag(params)
            return complex(self.loglike(real, transformed, includes_fixed), slope)
        loglike = self._engine.loglike(self._complete(params, transformed, includes_fixed))
        return loglike if loglike > -math.inf else self._checked(loglike, Fault.IMPOSSIBLE)

    def loglikeobs(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, complex_step: bool = False
    ) -> Any:
        """Return each date's log density."""
        return self._checked(self._engine.loglikeobs(self._complete(params, transformed, includes_fixed)))

    def _information(self, params: Any, transformed: bool, includes_fixed: bool) -> Information:
        values = self._complete(params, transformed, includes_fixed)
        self._checked(self._engine.loglike(values))
        return Information(self._engine, self._space, values, self._free | includes_fixed)

    def score(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, **ignored: Any
    ) -> Array:
        """Return the gradient: exact for a constant scale on a linear model, and else differenced."""
        if self._engine.exact:
            score = self._checked(
                self._engine.gradient(self._complete(params, transformed, includes_fixed))[1]
            )
        else:
            score = self._information(params, transformed, includes_fixed).score()
        plain = transformed and (includes_fixed or not self._has_fixed_params)
        return np.asarray(score if plain else score @ self._chain(params, transformed, includes_fixed))

    def loglike_and_score(self, params: Any) -> tuple[float, Array]:
        """Return `loglike` and `score` together, which spares a pass where the gradient is exact."""
        if not self._engine.exact or self._has_fixed_params:
            return self.loglike(params), self.score(params)
        loglike, score = self._checked(self._engine.gradient(self._complete(params)))
        return loglike, score

    def score_obs(
        self,
        params: Any,
        method: str = "approx",
        transformed: bool = True,
        includes_fixed: bool = False,
        **ignored: Any,
    ) -> Array:
        """Return each date's gradient."""
        return self._information(params, transformed, includes_fixed).score_obs() @ self._chain(
            params, transformed, includes_fixed
        )

    def hessian(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, **options: Any
    ) -> Array:
        """Return the Hessian per date, as statsmodels does. `method` is "approx", "oim" or "opg"."""
        method = options.get("method", options.get("hessian_method", "approx"))
        choose("method", method, ("approx", "oim", "opg"))
        if method == "approx" and not transformed:
            raise NotImplementedError(
                "The Hessian is given for the parameters as the summary shows them: transformed=True."
            )
        at = self._information(params, transformed, includes_fixed)
        matrix = (
            at.hessian() if method == "approx" else -at.expected() if method == "oim" else -at.outer_product()
        )
        chain = self._chain(params, transformed, includes_fixed)
        return np.asarray(chain.T @ matrix @ chain / (self.nobs - self.loglikelihood_burn))

    def observed_information_matrix(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, **ignored: Any
    ) -> Array:
        """Return Harvey's information matrix per date."""
        return -self.hessian(params, transformed, includes_fixed, method="oim")

    def opg_information_matrix(
        self, params: Any, transformed: bool = True, includes_fixed: bool = False, **ignored: Any
    ) -> Array:
        """Return the mean outer product of the dates' gradients."""
        return -self.hessian(params, transformed, includes_fixed, method="opg")

    def information(self, params: Any) -> Array:
        """Return Harvey's information matrix of the whole sample."""
        return np.asarray(self.observed_information_matrix(params) * (self.nobs - self.loglikelihood_burn))
