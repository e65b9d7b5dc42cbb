"""Engines: the general-purpose solvers that Pyomo models are handed to."""
