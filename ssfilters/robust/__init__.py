"""The robust filter: its stage, its density, and its smoother."""

# A pickle may name any module here, and needs the classes that enrol themselves.
from ssfilters.robust import observation  # noqa: F401
