"""Compiled quadrature and draws of counts."""
