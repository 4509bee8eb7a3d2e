"""The Kalman algorithm on any `Model`: the likelihood, its gradient, the smoother and predictions."""
