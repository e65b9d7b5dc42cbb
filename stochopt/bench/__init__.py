"""Benchmark suites: their files, runs, rows and reports; and the instances that they use."""
