"""Users' files, dates, the shipped datasets and saved state."""
