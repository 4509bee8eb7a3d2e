"""Figures from plain arrays and frames. Matplotlib is loaded when one is drawn."""
