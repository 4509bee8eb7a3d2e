"""Alarms on a stream of normal scores, at a rate that its own recent past calibrates."""
