"""A forecast learned by regression on a bank of constant-gain filters."""
