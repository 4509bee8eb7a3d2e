"""One file for each filter: its parameters, its gain rule and its lines in the summary."""
