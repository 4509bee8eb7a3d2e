"""The base of every filter: one file for each group of its methods."""
