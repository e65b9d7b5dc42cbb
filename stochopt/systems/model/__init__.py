"""A user's own Pyomo model as a kind of case."""
