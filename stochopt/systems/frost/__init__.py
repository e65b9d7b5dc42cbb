"""Choosing the least-cost frost protection."""
