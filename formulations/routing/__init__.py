"""Sewage routed through an acyclic network of stations, sewers and outfalls."""
