"""Stochastic volatility: a log variance for each shock and noise of a linear model."""

# A pickle may name any module here, and needs the classes that enrol themselves.
from ssfilters.volatility import observation  # noqa: F401
