"""The square-root ensemble filter, as a baseline."""

import os
from collections.abc import Callable, Mapping

import numpy as np
from scipy import linalg, sparse

from ssfilters.arrays import Array
from ssfilters.largescale.bias import ModelBias
from ssfilters.largescale.constant import DENSE_LIMIT
from ssfilters.largescale.cycles import CycleFilter, Outcome, RunOptions
from ssfilters.largescale.layout import Locations, Period, Rows, as_rows, placed
from ssfilters.largescale.readings import Reading
from ssfilters.largescale.simulator import ObsVar, Operator, Simulator, View, all_variances
from ssfilters.largescale.taper import Taper, radius_range
from ssfilters.largescale.timeline import Window
from ssfilters.largescale.tuning import Knob

# How many entries of the sites' transforms are held at once.
_BLOCK = 2_000_000


def _transforms(precisions: Array, pulls: Array) -> tuple[Array, Array]:
    """Return the mean's weights and the members' symmetric square root, for one analysis or a stack."""
    degrees = pulls.shape[-1] - 1
    sizes, vectors = np.linalg.eigh(precisions + degrees * np.eye(degrees + 1))
    sizes, back = sizes[..., None, :], vectors.swapaxes(-1, -2)
    weights = (pulls[..., None, :] @ vectors / sizes) @ back
    return weights, (vectors * np.sqrt(degrees / sizes)) @ back


class EnsembleFilter(CycleFilter):
    """The ensemble transform Kalman filter, which costs one model run for each member.

    With `locations` or a `radius` it is the local filter: each location has its own transform, in which
    the observations' weights are tapered by distance. `tune` tunes the inflation and the radius.

    Parameters
    ----------
    members
        The states at the first observation, as rows, or an xarray object with a dimension for them.
    obs_var
        The observations' variance: one, one for each value, or one for each xarray variable by name.
    inflation
        The factor on the members' spread after each update.
    locations, period, radius
        As for `EvolvingGain`.
    simulator, operator, window, bias, seed, history, checkpoint, checkpoint_every
        As for `Assimilation`. The seed sets a random rotation that keeps the members from clumping.

    References
    ----------
    Hunt, Kostelich and Szunyogh, "Efficient data assimilation for spatiotemporal chaos: a local ensemble
    transform Kalman filter", 2007, doi:10.1016/j.physd.2006.11.008.

    Examples
    --------
    >>> import numpy as np
    >>> from ssfilters import largescale as ls
    >>> simulator = ls.Simulator(lambda state, cycle: state * [1.1, 0.5])
    >>> filter_ = ls.EnsembleFilter(simulator, [[-1.0, 0.0], [1.0, 0.0]], [[1.0, 0.0]], obs_var=2.0)
    >>> float(filter_.step([4.0])[0].round(6))
    2.0
    """

    _saved = ("members",)

    def __init__(
        self,
        simulator: Simulator,
        members: Rows,
        operator: Operator | None,
        obs_var: ObsVar,
        *,
        inflation: float = 1.0,
        locations: Locations = None,
        period: Period | Mapping[str, float] = None,
        radius: float | None = None,
        window: Window = None,
        bias: ModelBias | None = None,
        seed: int = 0,
        history: int = 10_000,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: int = 1,
    ) -> None:
        self._taper: Taper | None = None
        if locations is None and radius is None:
            self._start, layout = as_rows("members", members)
        else:
            self._start, layout, places, lengths, period = placed("members", members, locations, period)
            self._taper = Taper(places, lengths, self._start.shape[1])
        if len(self._start) < 2 or not np.all(all_variances(obs_var) > 0):
            raise ValueError("An ensemble needs two or more members, as rows, and a positive obs_var.")
        if radius is not None and not radius > 0:
            raise ValueError("radius must be positive.")
        self._obs_var, self._inflation = obs_var, inflation
        self._radius = radius or (self._taper.usual_radius() if self._taper else np.inf)
        settings = {
            "the count of members": len(self._start),
            "members": self._start,
            "obs_var": obs_var,
            "inflation": inflation,
            "radius": self._radius,
            "locations or period": self._taper and self._taper.points[self._taper.site],
        }
        options = RunOptions(window, bias, seed, history, checkpoint, checkpoint_every)
        super().__init__(simulator, operator, options, settings, layout, period)

    def _reset(self) -> None:
        self.members, self.state, self.scales = self._start.copy(), self._start.mean(axis=0), np.zeros(0)
        super()._reset()
        self._spread = self._members_spread

    def _members_spread(self) -> Array:
        return np.asarray(self.members.std(axis=0, ddof=1))

    def _rotation(self, count: int) -> Array:
        contrasts = linalg.helmert(count)
        turn, triangle = np.linalg.qr(self._rng().standard_normal((count - 1, count - 1)))
        return np.asarray(contrasts.T @ (turn * np.sign(np.diag(triangle))) @ contrasts)

    def _nearness(self, taper: Taper, view: View) -> Array | sparse.csr_array:
        """Return each observation's weight at each site: the mean taper to the states that it reads."""
        design = abs(view.matrix())
        totals = design.sum(axis=1)
        design = design / np.where(totals > 0, totals, 1.0)[:, None]
        if max(design.shape) <= DENSE_LIMIT:
            return np.asarray(
                design @ taper.dense(self._radius)[:, np.unique(taper.site, return_index=True)[1]]
            ).T
        design = sparse.csr_array(design)
        states, sites, summing = taper.gather(design)
        return taper.towards(sites, self._radius) @ (design[:, states] @ summing).T

    def _local(self, taper: Taper, view: View, anomalies: Array, shown: Array, innovation: Array) -> Array:
        """Return the members less the forecast's mean. `shown` and `innovation` have unit noise."""
        count, nearness, moved = len(anomalies), self._nearness(taper, view), np.empty_like(anomalies)
        products = (shown.T[:, :, None] * shown.T[:, None]).reshape(-1, count**2)
        rotation, order = self._rotation(count), np.argsort(taper.site, kind="stable")
        for states in np.array_split(order, -(-order.size * count**2 // _BLOCK)):
            sites, site = np.unique(taper.site[states], return_inverse=True)
            near = nearness[sites]
            weights, root = _transforms(
                (near @ products).reshape(-1, count, count), near @ (shown * innovation).T
            )
            # Where no observation reaches, nothing would undo the inflation.
            inflation = 1 + (self._inflation - 1) * np.minimum(near.sum(axis=1), 1)
            transforms = weights + inflation[:, None, None] * rotation @ root
            moved[:, states] = np.einsum("sij,js->is", transforms[site], anomalies[:, states])
        return moved

    def _cycle(self, values: Array, view: Callable[[Array], View]) -> Outcome:
        members = self._forecast(self.members)
        count, mean = len(members), members.mean(axis=0)
        seen = view(mean)
        shown = np.array([seen.predict(member) for member in members])
        expected = shown.mean(axis=0)
        innovation, noise = values - expected, np.ones(0)
        if values.size:
            noise = seen.variances(self._obs_var)
            whitened, white = (shown - expected) / np.sqrt(noise), innovation / np.sqrt(noise)
            if self._taper:
                members = mean + self._local(self._taper, seen, members - mean, whitened, white)
            else:
                weights, root = _transforms(whitened @ whitened.T, whitened @ white)
                members = mean + (weights + self._inflation * self._rotation(count) @ root) @ (members - mean)
        self.members, self.state = members, members.mean(axis=0)
        return Outcome(innovation, seen, noise + shown.var(axis=0, ddof=1), noise, self._members_spread)

    def _set(self, params: Mapping[str, float]) -> None:
        super()._set(params)
        self._inflation = params.get("inflation", self._inflation)
        self._radius = params.get("radius", self._radius)

    def _knobs(self, readings: list[Reading]) -> tuple[dict[str, Knob], str]:
        inflation = self._inflation if self._inflation > 1 else 1.05
        knobs = {"inflation": Knob(inflation, min(inflation, 1.001), max(inflation, 2.0), 1.0)}
        if np.isfinite(self._radius):
            knobs["radius"] = Knob(self._radius, *radius_range(self._radius))
        return knobs, "squares"
