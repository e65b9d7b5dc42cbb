"""The exit codes of the commands, which a suite reads back from its runs."""

FAULT = 1
BAD_INPUT = 2
BY_STATUS = {"infeasible": 3, "no_solution": 4, "does_not_hold": 5, "violates_limits": 5}
"""A plan of any other status ends the command with 0."""
