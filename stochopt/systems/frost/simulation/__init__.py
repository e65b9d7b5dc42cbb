"""The first-lift drive, pump, main and tank in closed loop."""
