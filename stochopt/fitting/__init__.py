"""From measured operating points to the keys of a case."""
