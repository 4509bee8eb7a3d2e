"""A filter's results: one file for each group of their methods."""
