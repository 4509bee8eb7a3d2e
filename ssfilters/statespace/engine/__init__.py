"""Reads a statsmodels model, and runs a filter on it at any parameters."""
