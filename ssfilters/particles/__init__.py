"""Particle filters: what all share, and the one for nonlinear models and counts."""

# A pickle may name any module here, and needs the classes that enrol themselves.
from ssfilters.particles import algorithm, observation  # noqa: F401
