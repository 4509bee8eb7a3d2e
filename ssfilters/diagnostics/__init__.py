"""Small result objects, each with its figures, a summary and a plot."""
