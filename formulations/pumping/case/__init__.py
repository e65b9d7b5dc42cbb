"""The schema of a pumping case."""
