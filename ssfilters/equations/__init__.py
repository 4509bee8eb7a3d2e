"""Models that are written as their equations."""
