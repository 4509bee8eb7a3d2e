"""The bridge to statsmodels: the base filter, its results, and all that reads a model."""
