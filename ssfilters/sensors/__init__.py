"""A model of something that moves, from the logs of its sensors."""

# A pickle may name any module here, and needs the classes that enrol themselves.
from ssfilters.sensors import reports  # noqa: F401
