"""Solving and showing a routing case."""
