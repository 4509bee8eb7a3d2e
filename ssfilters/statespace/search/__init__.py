"""Fitting on an engine: criteria, starts, the ridge, information matrices and the bootstrap."""
