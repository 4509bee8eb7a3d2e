"""Judging filters against each other, and against the truth."""
