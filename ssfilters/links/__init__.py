"""Data whose distribution depends on a normal signal through a link, as in a GLM. Families build on this."""
