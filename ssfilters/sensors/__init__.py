"""A model of something that moves, from the logs of its sensors."""
