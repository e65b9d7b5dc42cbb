"""The time-ordered branch-and-bound."""
