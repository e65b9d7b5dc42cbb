"""A user's own Pyomo model as a stochastic problem: its equations, their laws, and the deterministic equivalents."""
