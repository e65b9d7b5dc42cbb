"""Lower bounds on the cost-to-go, which hold for the nonlinear hydraulics."""
