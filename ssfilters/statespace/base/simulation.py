"""A filter over any span of dates, and paths drawn from its density."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssfilters.arrays import Array
from ssfilters.kernels.core import UNRESOLVED
from ssfilters.kernels.runner import Carry
from ssfilters.statespace.base.likelihood import LikelihoodModel
from ssfilters.statespace.engine.future import Bridge, bridge_to, future_matrices
from ssfilters.statespace.engine.realization import Realization


class SimulatingModel(LikelihoodModel):
    """The part of a filter that looks past its data."""

    def _model_values(self, params: Array) -> Array:
        return params[: len(self._reader.names)]

    def _bridge(self, params: Array, steps: int, exog: Any, options: dict[str, Any]) -> Bridge | None:
        bridge = bridge_to(self.model, self._model_values(params), steps, exog, options)
        return bridge._replace(noise=bridge.noise * params[-1]) if bridge and self._scaled else bridge

    def _labels_for(self, start: Any, end: Any, index: Any, options: dict[str, Any]) -> tuple[int, int, Any]:
        """Return the first date, the one after the last, and their labels."""
        first, last, beyond, labels = self._get_prediction_index(start, end, index)
        if beyond and index is None and self._pandas and hasattr(self.model, "_future_index"):
            labels = self._dates.append(self.model._future_index(beyond, options))[first:]
        return first, last + beyond + 1, labels

    def _spanning(
        self,
        whole: Realization,
        params: Array,
        first: int,
        stop: int,
        start: Carry,
        exog: Any,
        options: dict[str, Any],
    ) -> Realization:
        """Return the filter from date `first`, where its state is `start`, to `stop`."""
        start = start._replace(moments=start.moments.copy())
        inside, steps = whole.window(first, min(stop, self.nobs), start), stop - self.nobs
        if steps <= 0:
            return inside
        values = self._model_values(params)
        future = future_matrices(self.model, values, whole, steps, exog, options)
        for name in ("obs_cov", "state_cov") if self._scaled else ():
            if future[name] is not whole.matrices[name]:
                future[name] = future[name] * params[-1]
        if hasattr(self.model, "_future_dynamics"):
            inside = replace(inside, dynamics=self.model._future_dynamics(values, steps, options))
        bridge = self._bridge(params, steps, exog, options)
        if first == self.nobs:
            return replace(inside, matrices=future, start=bridge.cross(start) if bridge else start)
        matrices = {}
        for name, known in inside.matrices.items():
            parts = [(known, self.nobs - first), (future[name], steps)]
            joined = [np.broadcast_to(part, (dates, *part.shape[1:])) for part, dates in parts]
            matrices[name] = known if future[name] is whole.matrices[name] else np.concatenate(joined)
        if bridge:
            matrices["state_intercept"][-steps - 1] += bridge.intercept
            if len(matrices["transition"]) > 1:
                matrices["transition"][-steps - 1] = bridge.transition
                matrices["state_cov"][-steps - 1] = bridge.noise
        return replace(inside, matrices=matrices)

    def _draw(
        self,
        whole: Realization,
        params: Array,
        start: Carry,
        first: int,
        steps: int,
        initial_state: Any,
        repetitions: int | None,
        exog: Any,
        options: dict[str, Any],
    ) -> Any:
        seeds = [options.pop(name, None) for name in ("rng", "random_state", "seed")]
        seed = next((given for given in seeds if given is not None), None)
        rng = seed if isinstance(seed, np.random.RandomState) else np.random.default_rng(seed)
        count = 1 if repetitions is None else repetitions
        if steps < 1 or count < 1:
            raise ValueError("nsimulations and repetitions must be at least 1.")
        realization = self._spanning(whole, params, first, first + steps, start, exog, options)
        if initial_state is not None:
            moments = realization.moments(realization.start)
            if np.size(initial_state) != self.k_states:
                raise ValueError(
                    f"initial_state must hold {self.k_states} values, not {np.size(initial_state)}."
                )
            moments.mean[:], moments.cov[:], moments.counters[UNRESOLVED] = np.ravel(initial_state), 0.0, 0
        anchors = np.full((steps, self.k_endog), np.nan)
        if first < self.nobs:
            anchors[: self.nobs - first] = self.endog[first : first + steps]
        shocks = rng.standard_normal((count, steps, self.k_endog))
        paths = np.moveaxis(realization.paths(shocks, self._labels_from(first), anchors), 0, -1)
        if not self._pandas:
            return (
                paths if repetitions is not None else paths[:, 0, 0] if self.k_endog == 1 else paths[..., 0]
            )
        index = self._labels_for(first, first + steps - 1, None, options)[2]
        names = np.atleast_1d(self.endog_names)
        columns = names if repetitions is None else pd.MultiIndex.from_product([names, range(count)])
        frame = pd.DataFrame(paths.reshape(steps, -1), index=index, columns=columns)
        return frame.iloc[:, 0] if repetitions is None and self.k_endog == 1 else frame
