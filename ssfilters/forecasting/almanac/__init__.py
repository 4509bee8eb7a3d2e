"""What the day of the year adds to a daily or finer series: a yearly season, and holidays by name."""
