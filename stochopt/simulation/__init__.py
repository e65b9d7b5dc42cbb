"""Checking schedules on the nonlinear hydraulics."""
