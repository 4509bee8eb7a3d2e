"""Counts and proportions: the Poisson, negative binomial and binomial families."""
