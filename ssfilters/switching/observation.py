"""What a mixture over the regimes means for forecasts and residuals."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from scipy import special

from ssfilters.arrays import Array, Mask
from ssfilters.core.algorithm import Detail
from ssfilters.core.distribution import Family, Predictive
from ssfilters.core.fixed import run_checked
from ssfilters.core.mixture import COMPONENTS, MixturePredictive, reduced
from ssfilters.gaussian.observation import Observation
from ssfilters.kernels.general_loop import History
from ssfilters.kernels.update import DIFFUSE, REGULAR
from ssfilters.switching.algorithm import Regimes
from ssfilters.switching.stage import Mixed, Reports

# Past the first step, a forecast is the mean of the one-step mixtures along so many paths, from one seed.
# A linear model needs half as many.
_PATHS = 2000
# Over a long horizon there are fewer, so that about so many figures are held.
_HELD, _FEWEST = 20_000_000, 200
_WHOLE = 0.1


class MixtureObservation(Observation, family=Mixed):
    """Each pair of regimes has the `family` of the regimes' own filter."""

    advice: ClassVar[Mapping[str, str]] = {"cure": "Let more of the parameters switch, or add a regime."}

    @property
    def _family(self) -> Family:
        return self.fixed.parts[0].family

    def _reports(self, reports: Array) -> Reports:
        return Reports.of(reports, len(self.fixed.parts), self.fixed.shape.series)

    def noise(self, history: History) -> Array:
        """Return H, averaged over the regimes."""
        weights = self._reports(history.reports).predicted.T[..., None, None]
        return np.asarray(
            sum(w * part.matrices["obs_cov"] for w, part in zip(weights, self.fixed.parts, strict=True))
        )

    def predicted(self, history: History, signal: bool) -> Predictive:
        """Return each date's distribution given the data before it."""
        own = self._reports(history.reports)
        return MixturePredictive.of(
            history.forecasts, history.error_covs, self._family, own.weights, own.centres, own.squares
        )

    def ahead(self, steps: int, signal: bool) -> Predictive:
        """Predict so many dates. The first is exact, and so are all the moments of a linear model."""
        if signal:
            raise NotImplementedError("A switching filter forecasts the series, and not their signal.")
        fixed, rng = self.fixed, np.random.default_rng(0)
        blank = np.full((steps, fixed.shape.series), np.nan)
        opened = fixed.open(blank, Detail.MEANS, self.labels, draws=True)
        assert isinstance(opened, Regimes)
        # Given its regimes a linear model is normal, so its paths need draw no values.
        linear = all(part.is_kalman and part.dynamics is None for part in fixed.parts)
        history, opened.switch.commits[0] = opened.history, linear and not fixed.start.moments.unresolved
        count = (
            1 if steps == 1 else int(np.clip(_HELD // history.reports.size, _FEWEST, _PATHS // (1 + linear)))
        )
        half = self._family.draw(rng, (-(-count // 2), *blank.shape))
        # Each step's choices are spread evenly, so that a rare regime gets its share of the paths.
        choices = (rng.permuted(np.tile(np.arange(count), (steps, 1)), axis=1).T + 0.5) / count
        reports, centres, covs = (
            np.empty((count, *history.reports.shape)),
            np.empty((count, *blank.shape)),
            0.0 * history.error_covs,
        )
        for k, (shocks, chosen) in enumerate(zip([*half, *-half], choices, strict=False)):
            opened.restore(fixed.start)
            opened.draw(shocks, chosen)
            run_checked(opened, self.labels)
            reports[k], centres[k], covs = history.reports, history.forecasts, covs + history.error_covs
        centred = (centres - (means := centres.mean(axis=0))).swapaxes(0, 1)
        covs = (covs + centred.mT @ centred) / count
        if steps > 1 and linear:
            exact = fixed.run(blank, Detail.MEANS, self.labels).history
            means, covs = exact.forecasts, exact.error_covs
        # Without data a diffuse direction stays diffuse, in every later prediction that it enters.
        own, unknown = np.arange(blank.shape[1]), np.maximum.accumulate(history.kinds == DIFFUSE, axis=0)
        covs[:, own, own] += np.where(unknown, np.inf, 0.0)
        parts = self._components(self._reports(reports))
        if steps > 1 and not opened.switch.commits[0]:
            # No drawn value reaches far into a tail, so a component with the whole's moments fills them.
            parts[0, 1:] *= 1 - _WHOLE
            parts[0, 1:, -1], parts[1, 1:, -1] = _WHOLE, means[1:]
            parts[2, 1:, -1] = np.nan_to_num(covs[1:, own, own], posinf=0.0) / self._family.variance
        return MixturePredictive.of(means, covs, self._family, *parts)

    def _components(self, paths: Reports) -> Array:
        """Return the weights, centres and squared scales, each by date, component and series."""
        _, steps, pairs, series = paths.centres.shape
        found = np.zeros((3, steps, max(pairs, (COMPONENTS + 1) * (steps > 1)), series))
        found[0, 0, :pairs], found[1:, 0, :pairs] = (
            paths.weights[0, 0, :, None],
            (paths.centres[0, 0], paths.squares[0, 0]),
        )
        for t, i in np.ndindex(steps - 1, series):
            weights, centres, squares = (
                part[:, t + 1] for part in (paths.weights, paths.centres, paths.squares)
            )
            found[:, t + 1, :COMPONENTS, i] = reduced(
                weights.ravel(), centres[..., i].ravel(), squares[..., i].ravel(), self._family
            )
        return found

    def redrawn(self, history: History, rng: np.random.Generator) -> Array:
        """Draw each value given the data before it. One that resolves a diffuse direction stays as it is."""
        own, dates = self._reports(history.reports), np.arange(len(history.values))
        chosen = (
            dates,
            (
                own.weights.cumsum(axis=1)
                > rng.random((dates.size, 1)) * own.weights.sum(axis=1, keepdims=True)
            ).argmax(axis=1),
        )
        shocks = np.sqrt(own.variances[chosen]) * self._family.draw(rng, history.values.shape)
        return history.values + np.where(history.kinds == REGULAR, shocks - own.innovations[chosen], 0.0)

    def residuals(self, history: History, counted: Mask, in_turn: bool = True) -> Array:
        """Return the normal quantile of each value's rank in its mixture."""
        own, family = self._reports(history.reports), self._family
        errors, squares = (
            (own.innovations, own.variances)
            if in_turn
            else (history.values[:, None] - own.centres, own.squares)
        )
        used = counted[:, None] & (own.weights[..., None] > 0) & (squares > 0)
        z = errors / (scales := np.sqrt(np.where(used, squares, np.nan)))
        scores = family.standardize(z.reshape(-1, z.shape[2] if in_turn else 1)).reshape(z.shape)
        # The date's earlier values move the weights.
        densities = np.where(used & in_turn, family.log_density(z) - np.log(scales), 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = np.where(
                used, np.log(own.weights)[..., None] + densities.cumsum(axis=2) - densities, -np.inf
            )
            below, above = (
                np.logaddexp.reduce(logs + special.log_ndtr(sign * np.nan_to_num(scores)), axis=1)
                - np.logaddexp.reduce(logs, axis=1)
                for sign in (1, -1)
            )
        return np.where(counted, np.sign(above - below) * special.ndtri_exp(np.minimum(below, above)), np.nan)

    def shock_loadings(self) -> Array:
        """Refuse, as each regime has shocks of its own."""
        raise NotImplementedError(
            "A switching filter has no smoothed shocks, as each regime has its own. Use smoothed_state."
        )
