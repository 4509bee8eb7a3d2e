"""Gains that are applied to an innovation, and never formed."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg

from ssfilters.arrays import Array
from ssfilters.largescale.layout import ROW_NAMES, Rows, as_rows, is_labelled
from ssfilters.largescale.settings import pattern
from ssfilters.largescale.simulator import ObsVar, View


class Gain(Protocol):
    """A correction in parts, each of which has its own scale θ."""

    def parts(self, innovation: Array, view: View) -> Array:
        """Return the parts as rows. With every scale at 1, the correction is their sum."""


class SubspaceGain:
    """G = B diag(θ) Kₑ with Kₑ = Mₑ (ZB)' (ZB Mₑ (ZB)' + H)⁻¹.

    Parameters
    ----------
    basis
        B, with a column for each mode. It must hold every unstable and neutral mode of the model.
        An xarray object has a dimension for the modes.
    cov
        Mₑ, the error covariance in the modes' terms. By default the identity.
    obs_var
        H's diagonal, or one variance. At zero, Kₑ is the pseudo-inverse of ZB.
    groups
        A whole number for each mode. Modes with the same number share a scale. By default none do.

    References
    ----------
    Hoang and Baraille, "Adaptive filter as efficient tool for data assimilation under uncertainties", 2020,
    doi:10.5772/intechopen.92194.

    Examples
    --------
    >>> import numpy as np
    >>> from ssfilters import largescale as ls
    >>> simulator = ls.Simulator(lambda state, cycle: state * [1.1, 0.5])
    >>> gain = ls.SubspaceGain([[1.0], [0.5]])
    >>> ls.Assimilation(simulator, np.zeros(2), [[1.0, 0.0]], gain).step([2.0]).round(6)
    array([2., 1.])
    """

    def __init__(
        self,
        basis: Rows,
        cov: ArrayLike | None = None,
        obs_var: ObsVar = 0.0,
        groups: ArrayLike | None = None,
    ) -> None:
        self._layout = None
        if is_labelled(basis) and (
            len(basis.dims) > 2 or next(iter(basis.dims)) in ROW_NAMES or hasattr(basis, "data_vars")
        ):
            self._modes, self._layout = as_rows("basis", basis)
        else:
            columns = np.asarray(basis, dtype=float)
            self._modes = np.ascontiguousarray(columns.reshape(len(columns), -1).T)
        rank = len(self._modes)
        groups = np.arange(rank) if groups is None else np.asarray(groups)
        if groups.shape != (rank,) or (cov is not None and np.shape(cov) != (rank, rank)):
            raise ValueError(
                f"The basis has {rank} modes, so cov must be {rank} × {rank} and groups must have {rank} "
                "entries."
            )
        values, vectors = np.linalg.eigh(np.eye(rank) if cov is None else np.asarray(cov))
        self._root = vectors * np.sqrt(values.clip(0))
        self._obs_var = obs_var
        self._members = np.unique(groups)[:, None] == groups

    def _settings(self) -> dict[str, Any]:
        return {
            "basis": self._modes,
            "cov": self._root @ self._root.T,
            "obs_var": self._obs_var,
            "groups": self._members,
        }

    def parts(self, innovation: Array, view: View) -> Array:
        """Return each group of modes times its coefficients."""
        variances, shown = view.variances(self._obs_var), view.tangent(self._modes).T @ self._root
        if variances.any() and not variances.all():
            raise ValueError("obs_var must be zero for all the values, or for none.")
        weights = variances**-0.5 if variances.any() else np.ones(variances.size)
        prior = np.eye(len(self._root)) * variances.any()
        system = np.vstack([shown * weights[:, None], prior])
        solution = np.linalg.lstsq(system, np.append(innovation * weights, 0 * prior[0]), rcond=1e-9)[0]
        return np.asarray((self._members * (self._root @ solution)) @ self._modes)


class CovarianceGain:
    """Optimal interpolation: M Z'(Z M Z' + H)⁻¹ v, by conjugate gradients.

    Parameters
    ----------
    cov
        M, as a matrix or any `LinearOperator`, such as a `SeparableCovariance`.
    obs_var
        H's diagonal, or one variance.
    split
        Turns the correction into rows with a scale each, and may add to them, as a balance relation does.
    tolerance
        The relative residual at which the solver stops.

    Examples
    --------
    >>> import numpy as np
    >>> from ssfilters import largescale as ls
    >>> simulator = ls.Simulator(lambda state, cycle: state * [1.1, 0.5])
    >>> gain = ls.CovarianceGain(np.array([[1.0, 0.5], [0.5, 1.0]]), obs_var=1.0)
    >>> ls.Assimilation(simulator, np.zeros(2), [[1.0, 0.0]], gain).step([2.0]).round(6)
    array([1. , 0.5])
    """

    def __init__(
        self,
        cov: ArrayLike | LinearOperator,
        obs_var: ObsVar,
        split: Callable[[Array], ArrayLike] | None = None,
        tolerance: float = 1e-6,
    ) -> None:
        self._cov = aslinearoperator(cov)
        self._obs_var = obs_var
        self._split = split
        self._tolerance = tolerance

    def _settings(self) -> dict[str, Any]:
        size, split = self._cov.shape[1], self._split
        return {
            "cov": lambda: self._cov @ pattern(size),
            "obs_var": self._obs_var,
            "split": None if split is None else partial(split, pattern(size)),
            "tolerance": self._tolerance,
        }

    def parts(self, innovation: Array, view: View) -> Array:
        """Return the correction, split if so asked."""
        variances = view.variances(self._obs_var)

        def spread(weights: Array) -> Array:
            return np.asarray(view.predict(self._cov @ view.transpose(weights)) + variances * weights)

        system = LinearOperator((innovation.size,) * 2, spread, dtype=float)
        weights, failed = cg(system, innovation, rtol=self._tolerance, maxiter=2000)
        if failed:
            raise ValueError(
                "Conjugate gradients did not converge. Check that cov is a covariance, or raise obs_var or "
                "tolerance."
            )
        correction = np.array(self._cov @ view.transpose(weights))
        return np.atleast_2d(self._split(correction) if self._split else correction)


class Nudging:
    """Moves what is observed by a fixed share of its innovation: G = share·Z'.

    Parameters
    ----------
    share
        That share.

    Examples
    --------
    >>> import numpy as np
    >>> from ssfilters import largescale as ls
    >>> simulator = ls.Simulator(lambda state, cycle: state * [1.1, 0.5])
    >>> gain = ls.Nudging(0.5)
    >>> ls.Assimilation(simulator, np.zeros(2), [[1.0, 0.0]], gain).step([2.0]).round(6)
    array([1., 0.])
    """

    def __init__(self, share: float) -> None:
        self._share = share

    def _settings(self) -> dict[str, Any]:
        return {"share": self._share}

    def parts(self, innovation: Array, view: View) -> Array:
        """Return the one part."""
        return self._share * view.transpose(innovation)[None]
