"""`auto` for low whole numbers."""

from ssfilters.forecasting.counts import released  # noqa: F401 (it enrols the forecaster of earlier files)
from ssfilters.forecasting.counts.choice import count_results

__all__ = ["count_results"]
