"""Priors, samplers and ArviZ output, for any log density with declared parameters."""
