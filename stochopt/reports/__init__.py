"""Showing results: the terminal, the plot, the page and the output folder."""
