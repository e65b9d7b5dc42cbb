"""A folder for each kind of case."""
