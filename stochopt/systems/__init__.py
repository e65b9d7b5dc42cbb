"""Solving and showing the kinds of case other than pumping."""
