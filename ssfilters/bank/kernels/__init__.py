"""The compiled recursion of the bank's filters."""
