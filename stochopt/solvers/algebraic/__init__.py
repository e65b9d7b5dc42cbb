"""The solvers that hand a Pyomo model to an engine."""
