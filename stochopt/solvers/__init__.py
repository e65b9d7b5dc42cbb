"""The solvers, and the contract that they and anyone's own share."""
