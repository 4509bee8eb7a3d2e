"""Functions of matrices: steady states, stability, sensitivity and error bounds."""
