"""Errors-in-variables fits of equipment to measurements."""
