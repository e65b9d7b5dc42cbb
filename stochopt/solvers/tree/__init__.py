"""The time-ordered search tree and the passes through it, which several solvers share."""
