"""Estimation for any criterion with declared parameters."""
