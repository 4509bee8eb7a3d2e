"""Estimates from a likelihood: the search, the other criteria, and their uncertainty."""
