"""The robust filter: its stage, its density, and its smoother."""
