"""A `Fit`, and what follows from it: forecasts, posteriors, diagnoses, summaries and new data."""
