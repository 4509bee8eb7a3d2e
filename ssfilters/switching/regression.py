"""The search of a switching regression: one series, whose densities do not depend on the earlier regimes.

It runs compiled, with an exact gradient. Without it, such a fit takes over 30 times as long.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from ssfilters._numba.compilation import address_of
from ssfilters.arrays import Array
from ssfilters.fitting.compiled import MOST_PARAMETERS, CompiledSearch
from ssfilters.fitting.differences import moved
from ssfilters.fitting.optimizer import Optimum
from ssfilters.kernels.update import REGULAR
from ssfilters.switching.chain import chain_record, from_shares, to_shares
from ssfilters.switching.kernels.chain import PROBABILITIES
from ssfilters.switching.kernels.hamilton import Regression, regression_loglike
from ssfilters.switching.search import RegimeSearch


class RegressionSearch(RegimeSearch):
    """The same search on Hamilton's filter. It has no penalty, and drops the ends that collapse."""

    rounds, confirmations = ((24, 5), (8, 40)), 3

    @classmethod
    def of(cls, general: RegimeSearch) -> Self | None:
        """Return it, if its likelihood proves to be the filter's own."""
        engine, layout, self = general.engine, general.layout, object.__new__(cls)
        vars(self).update(vars(general))
        plain = all(part.engine.fast_loop and not part.stages.count for part in engine.model.regimes)
        if not plain or engine.endog.shape[1] > 1 or layout.chain.kind != PROBABILITIES or engine.resume:
            return None
        if (
            self.free.size > MOST_PARAMETERS
            or (layout.chain.names and not layout.chain.full)
            or (layout.chain.coupled and not self.free[layout.of_chain].all())
        ):
            return None
        return self if not self.space.mapped[: layout.of_chain.start].any() and self._holds() else None

    def _linearized(self, j: int, at: Array) -> tuple[Array, Array, Array]:
        """Return regime j's errors and its last variance, at zero and then their slopes, and its dates."""
        engine, places = self.engine.regimes[j], self.layout.places[j]
        own, figures = at[places], []
        steps = (
            np.where(own > 0.5 * (self.space.lower + self.space.upper)[places], -0.5, 0.5)
            * self.sizes[places]
        )
        for point in (own, *(moved(own, n, step) for n, step in enumerate(steps))):
            trace = engine.trace(point)
            seen = trace.kinds[:, 0] == REGULAR
            seen[: engine.burn] = False
            figures.append(
                np.append(np.where(seen, trace.innovations[:, 0], 0.0), trace.variances[seen, 0][-1:].sum())
            )
        slopes = (np.array(figures[1:]).reshape(len(own), figures[0].size) - figures[0]) / steps[:, None]
        table = np.vstack([figures[0] - own @ slopes, slopes])
        return table[:, :-1], table[:, -1], seen

    def _holds(self) -> bool:
        """Build the regression around one point, and say whether it gives the likelihood at two others."""
        layout, size, k, dates = self.layout, self.free.size, self.layout.chain.count, len(self.engine.endog)
        at = np.where(self.space.variance, self.sizes, self.centre)
        with np.errstate(all="ignore"):
            errors, variances, seen = zip(*(self._linearized(j, at) for j in range(k)), strict=True)
        moving = [np.flatnonzero(part[1:].any(axis=1)) for part in errors]
        width = max(map(len, moving))
        columns, slopes, spreads = (
            np.zeros((k, width), np.int64),
            np.zeros((k, dates, 1 + width)),
            np.zeros((k, size + 1)),
        )
        for j, (places, own) in enumerate(zip(layout.places, moving, strict=True)):
            columns[j, : own.size], slopes[j, :, : 1 + own.size] = places[own], errors[j][[0, *1 + own]].T
            spreads[j, [size, *places]] = variances[j]
        chain = chain_record(PROBABILITIES, layout.chain.values(at[layout.of_chain]).copy(), np.zeros(k))
        self._model = model = Regression(
            values=np.zeros(size),
            gradient=np.zeros(size),
            chain=chain,
            given=layout.chain.initial,
            shares=len(layout.chain.names),
            columns=columns,
            slopes=slopes,
            variances=spreads,
            least=self.least,
            seen=seen[0] * 1.0,
            **dict(zip(("errors", "densities", "filtered"), np.zeros((3, dates, k)), strict=True)),
            rows=np.zeros((5, k)),
            moves=np.zeros((k, k)),
        )
        self._offset = 0.0
        gaps = [
            self.engine.loglike(point) - self.loglike(point) for point in self.starts(0, self.centre)[1:3]
        ]
        space = replace(self.space, mapping=None)
        self._compiled = CompiledSearch(
            address_of(regression_loglike, model, 0), model, model.values, model.gradient, space, gaps[0]
        )
        self._offset, self.objective = (
            gaps[0],
            replace(self.objective, value=lambda params: -self.loglike(params), gradient=None),
        )
        return math.isclose(*gaps, rel_tol=1e-9, abs_tol=1e-7) and math.isfinite(gaps[0])

    def _converted(self, params: Array, forward: bool) -> Array:
        """Turn the chain's probabilities into shares, or back."""
        params, own = params.copy(), self.layout.of_chain
        if self.layout.chain.coupled:
            params[own] = (to_shares if forward else from_shares)(
                params[own].reshape(-1, self.layout.chain.count)
            ).ravel()
        return params

    def loglike(self, params: Array, with_gradient: bool = False) -> float:
        """Return the log-likelihood, which the record then describes."""
        self._model.values[:] = self._converted(params, True)
        return regression_loglike(self._model, int(with_gradient)) + self._offset

    def loglike_and_score(self, params: Array) -> tuple[float, Array]:
        """Return it with its gradient. That in a coupled chain's shares is carried over by differences."""
        loglike, score, own = self.loglike(params, True), self._model.gradient.copy(), self.layout.of_chain
        if self.layout.chain.coupled:
            ahead = [
                self._converted(moved(params, j, -1e-7 * params[j]), True) for j in range(params.size)[own]
            ]
            score[own] = (self._model.values - ahead)[:, own] @ score[own] / (1e-7 * params[own] + 1e-300)
        return loglike, score

    @cached_property
    def _deviations(self) -> Array:
        """For each coefficient, the change that moves its regime's predictions by a standard deviation."""
        model, reaches = self._model, np.zeros(self.free.size)
        spreads = np.sqrt(np.abs(model.variances @ np.append(self.centre, 1.0)))[:, None]
        with np.errstate(all="ignore"):
            found = spreads / np.sqrt(np.mean(model.slopes[..., 1:] ** 2, axis=1))
        reaches[model.columns[np.isfinite(found)]] = found[np.isfinite(found)]
        return reaches

    @cached_property
    def _reaches(self) -> Array:
        return self._deviations * ~self.layout.shared

    @cached_property
    def _scales(self) -> Array:
        """About a standard error of each free parameter, which spares measuring it at every start."""
        sizes = np.where(self.space.variance, 0.7, self._deviations)
        sizes[self.layout.of_chain] = 0.3
        return np.asarray(
            self.free * sizes * math.sqrt(self.layout.chain.count / max(self._model.seen.sum(), 1))
        )

    def _sums(self, params: Array) -> tuple[Array, Array]:
        model = self._model
        counts = (
            model.seen @ model.filtered if self.loglike(params) > -math.inf else np.ones(len(model.variances))
        )
        variances = np.maximum(model.variances @ np.append(model.values, 1.0), 1e-150)
        return counts[:, None], (counts / variances)[:, None]

    def _climb(self, start: Array, steps: int) -> Optimum:
        found = self._compiled.approach(
            self._converted(start, True), self._scales, min(steps, self.maxiter), 1e-2, 2e-5
        )
        params = self._converted(found, False)
        return Optimum(params, self.objective.value(params), np.where(self.free, np.inf, 0.0), steps)

    def _polish(self, start: Array) -> Optimum:
        params, value, slopes, used = self._compiled.minimize(
            self._converted(start, True), self.free, self.sizes, self.maxiter, 1e-5
        )
        return Optimum(self._converted(params, False), value, slopes, used, used >= self.maxiter)
