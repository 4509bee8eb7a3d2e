"""Models built from matrices or functions."""
