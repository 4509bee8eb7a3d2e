"""Regimes: a hidden Markov chain chooses the system."""

# A pickle may name any module here, and needs the classes that enrol themselves.
from ssfilters.switching import exact, observation  # noqa: F401
