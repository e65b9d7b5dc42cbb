"""Solving and showing a cascade."""
