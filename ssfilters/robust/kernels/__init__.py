"""Student's density, and the robust update inside the fast loop."""
