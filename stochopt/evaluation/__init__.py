"""Judging a schedule: its replay, Monte Carlo, confidence intervals and the gap."""
