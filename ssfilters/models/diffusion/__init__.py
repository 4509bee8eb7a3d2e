"""A scalar diffusion with bounded slopes: its bounds, paths, optimal filter and sampled increments."""
