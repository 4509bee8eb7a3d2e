"""`results.states`."""

from typing import Any

import numpy as np
import pandas as pd


class States:
    """The predicted, filtered and smoothed states and their covariances, by date and name."""

    def __init__(self, results: Any) -> None:
        self._results = results

    def __dir__(self) -> list[str]:
        return [kind + part for kind in ("predicted", "filtered", "smoothed") for part in ("", "_cov")]

    def __getattr__(self, name: str) -> Any:
        if name not in dir(self):
            raise AttributeError(f"states has no {name!r}, but {', '.join(dir(self))}.")
        kind, _, cov = name.partition("_")
        model = self._results.model
        values = np.moveaxis(getattr(self._results, f"{kind}_state" + ("_cov" if cov else "")), -1, 0)
        if not model._pandas:
            return values
        index = model._get_index_with_final_state() if kind == "predicted" else model._index
        if cov:
            index = pd.MultiIndex.from_product([index, model.state_names]).swaplevel()
        return pd.DataFrame(values.reshape(-1, model.k_states), index=index, columns=model.state_names)
