"""The online filters of many series, as one object and one file."""
