"""The four criteria's estimates side by side."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssfilters.diagnostics.text import Text, paragraphs


@dataclass(frozen=True)
class CriteriaTable:
    """`fits` holds the results by criterion, and `refusals` why any other could not be used."""

    fits: dict[str, Any]
    refusals: dict[str, str]

    def _frame(self, member: str) -> pd.DataFrame:
        columns = {
            name: pd.Series(np.asarray(getattr(fit, member)), fit.model.param_names)
            for name, fit in self.fits.items()
        }
        return pd.concat(columns, axis=1)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a column for each criterion."""
        return self._frame("params")

    @property
    def bse(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._frame("bse")

    def summary(self) -> Text:
        """Return the estimates with their standard errors, and each fit's errors of prediction."""
        table = self.params.map(lambda x: f"{x:.5g}", na_action="ignore").fillna("").astype(str)
        table += self.bse.map(lambda x: f" ({x:.3g})", na_action="ignore").fillna("").astype(str)
        table.loc["mean squared innovation"] = [f"{fit.mse:.6g}" for fit in self.fits.values()]
        table.loc["log-likelihood"] = [f"{fit.llf:.3f}" for fit in self.fits.values()]
        table.loc["converged"] = ["yes" if fit.converged else "NO" for fit in self.fits.values()]
        note = (
            "Standard errors are in brackets. Only the likelihood's column maximises the log-likelihood. "
            "Estimates that differ by several standard errors point to a wrong model."
        )
        return paragraphs(table.to_string(), note, *self.refusals.values())
