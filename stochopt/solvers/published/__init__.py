"""The publications' own algorithms."""
