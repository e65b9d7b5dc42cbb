"""The functions that work on any kind of case, and the one place that picks a system by kind."""
