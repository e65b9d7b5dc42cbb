"""The deterministic problem that solvers get, and the simulators that take its steps."""
