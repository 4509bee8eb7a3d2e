"""Compiled predictions of several sensors, and the live filter."""
