"""The covariance of the estimates, with no figure where none is valid."""

import copy
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from statsmodels.tsa.statespace.mlemodel import MLEResults

from ssfilters.arrays import Array, Mask
from ssfilters.options import check_alpha
from ssfilters.statespace.search.criteria import Criterion, IdentificationError
from ssfilters.statespace.search.estimation import Identification
from ssfilters.statespace.search.information import Information, invert_information

COVARIANCE_TYPES = {
    "opg": "Standard errors come from the outer product of gradients.",
    "oim": "Standard errors come from Harvey's information matrix.",
    "approx": "Standard errors come from the Hessian.",
    "robust": "Standard errors are the quasi-likelihood sandwich, with Harvey's information matrix.",
    "robust_oim": "Standard errors are the quasi-likelihood sandwich, with Harvey's information matrix.",
    "robust_approx": "Standard errors are the quasi-likelihood sandwich, with the Hessian.",
    "none": "Standard errors were not computed.",
}


class NamedArray(np.ndarray):
    """An array of parameters that also takes their names as indices."""

    names: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self.names:
                raise KeyError(f"{key!r} is not one of the parameters {list(self.names)}.")
            key = self.names.index(key)
        return self.view(np.ndarray)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)


def _covariance(cov_type: str) -> Any:
    def get(self: "UncertainResults") -> Any:
        return self._labelled(self._reported(cov_type))

    return property(get, doc=COVARIANCE_TYPES[cov_type])


def _on_arrays(name: str) -> Any:
    def test(self: "UncertainResults", *arguments: Any, **options: Any) -> Any:
        plain = copy.copy(self)
        plain._unlabelled = True
        self.data.param_names = self.model.param_names
        return getattr(MLEResults, name)(plain, *arguments, **options)

    test.__doc__ = getattr(MLEResults, name).__doc__
    return test


class UncertainResults(MLEResults):
    """The part of a filter's results that concerns its parameters' errors.

    A parameter has no standard error, and NaN stands for it, when it is fixed, on a bound, on a ridge,
    or without effect. The others' errors take those as held.
    """

    _unlabelled = False
    _criterion: Criterion | None = None
    _values: Array
    _free: Mask
    _covariances: dict[str, tuple[Array, Mask]]
    _identified: Identification | None
    cov_type: str

    def _labelled(self, values: Array) -> Any:
        names = list(self.model.param_names)
        if self.model._pandas:
            return pd.Series(values, index=names) if values.ndim == 1 else pd.DataFrame(values, names, names)
        if values.ndim > 1:
            return values
        named = values.copy().view(NamedArray)
        named.names = tuple(names)
        return named

    @property
    def params(self) -> Any:
        """The parameters, by name and by position."""
        return self._values if self._unlabelled else self._labelled(self._values)

    @property
    def _identification(self) -> Identification:
        if self._identified is None:
            self._identified = self.model._search(self._free).identify(self._values)
        return self._identified

    @property
    def _boundary(self) -> Mask:
        mask: Mask = self._free & self.model._space.on_boundary(self._values)
        return mask

    @property
    def _varied(self) -> Mask:
        """The parameters over which the information matrix is inverted."""
        mask: Mask = self._free & ~self._boundary & ~self._identification.anchors & ~self.model._rough
        return mask

    def _information(self) -> Information:
        return Information(self.model._engine, self.model._space, self._values, self._varied)

    def _estimate_covariance(self, cov_type: str) -> tuple[Array, Mask]:
        varied, size = self._varied, self._values.size
        if cov_type == "none" or not varied.any():
            return np.zeros((size, size)), varied
        information = self._information()
        if self._criterion is not None:
            if cov_type != "sandwich":
                raise NotImplementedError(
                    f"The {cov_type!r} covariance holds at the likelihood's maximum, and these estimates "
                    f"are those of the {self._criterion.name} criterion. Use cov_params()."
                )
            curvature, spread = self._criterion.sandwich(
                self.model._engine, self._values, information.differentiate
            )
            inverse, undetermined = invert_information(curvature, varied)
            return inverse @ spread @ inverse, undetermined
        if cov_type == "opg":
            return invert_information(information.outer_product(), varied)
        curvature = -information.hessian() if "approx" in cov_type else information.expected()
        inverse, undetermined = invert_information(curvature, varied)
        return (
            inverse @ information.outer_product() @ inverse if "robust" in cov_type else inverse,
            undetermined,
        )

    def _use_sandwich(self, criterion: Criterion) -> None:
        """Take the criterion's own standard errors, and refuse estimates that it does not determine."""
        undetermined = self._conditional("sandwich")[1]
        if self.converged and undetermined.any():
            names = np.array(self.model.param_names)[undetermined].tolist()
            raise IdentificationError(
                f"The {criterion.name} criterion cannot identify {', '.join(names)}: it is flat along a "
                "combination of them. Hold some fixed, or use criterion='likelihood'."
            )
        if self.cov_type != "none":
            self.cov_type = "sandwich"
            self.cov_kwds["description"] = (
                "Standard errors are the criterion's sandwich, with Newey-West weights."
            )

    def _conditional(self, cov_type: str) -> tuple[Array, Mask]:
        """Return the covariance, with zeros for what is held, and what it leaves undetermined."""
        if cov_type not in self._covariances:
            self._covariances[cov_type] = self._estimate_covariance(cov_type)
        return self._covariances[cov_type]

    def _reported(self, cov_type: str) -> Array:
        cov, undetermined = self._conditional(cov_type)
        known = self._varied & ~undetermined & ~self._identification.open
        return np.where(np.outer(known, known), cov, np.nan)

    cov_params_opg = _covariance("opg")
    cov_params_oim = _covariance("oim")
    cov_params_approx = _covariance("approx")
    cov_params_robust = _covariance("robust")
    cov_params_robust_oim = _covariance("robust_oim")
    cov_params_robust_approx = _covariance("robust_approx")

    @property
    def cov_params_default(self) -> Any:
        """The covariance of `cov_type`."""
        return self._labelled(self._reported(self.cov_type))

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the estimates' covariance, or that of linear combinations of them."""
        if r_matrix is None and column is None and cov_p is None:
            return self.cov_params_default
        cov = np.asarray(self._reported(self.cov_type) if cov_p is None else cov_p)
        if r_matrix is None:
            return super().cov_params(column=column, cov_p=cov)
        # A parameter without an error must spoil only the combinations that use it.
        left = np.asarray(r_matrix)
        right = left if other is None else np.asarray(other)
        spoiled = np.abs(left) @ np.isnan(cov) @ np.abs(right).T > 0
        return np.where(spoiled, np.nan, left @ np.nan_to_num(cov) @ right.T)

    @cached_property
    def _errors(self) -> Array:
        return np.sqrt(np.diag(self._reported(self.cov_type)))

    @property
    def bse(self) -> Any:
        """The standard errors."""
        return self._labelled(self._errors)

    @property
    def zvalues(self) -> Any:
        """The estimates over their standard errors."""
        return self._labelled(self._values / self._errors)

    tvalues = zvalues

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values for each parameter being zero. For κ = 1, use `test_gain`."""
        return self._labelled(2 * ndtr(-np.abs(self._values / self._errors)))

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return normal confidence intervals."""
        check_alpha(alpha)
        limits = self._values[:, None] + np.outer(self._errors, ndtri([alpha / 2, 1 - alpha / 2]))
        return pd.DataFrame(limits, index=self.model.param_names) if self.model._pandas else limits

    def t_test_pairwise(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not available: it tests the terms of a formula."""
        raise NotImplementedError(
            "This test is for the terms of a formula, which a filter lacks. Use t_test or wald_test."
        )

    t_test, wald_test = _on_arrays("t_test"), _on_arrays("wald_test")
    wald_test_terms = t_test_pairwise
