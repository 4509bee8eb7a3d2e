"""Data whose distribution depends on a normal signal through a link, as in a GLM. Families build on this."""

# A pickle may name any module here, and needs the classes that enrol themselves.
from ssfilters.links import particles  # noqa: F401
