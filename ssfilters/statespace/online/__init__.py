"""A fitted filter that takes one observation at a time, and its file."""
