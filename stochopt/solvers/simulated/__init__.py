"""Beam search and local search on simulated steps. It proves nothing."""
