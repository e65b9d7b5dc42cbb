"""Benchmarks of speed and schedule quality. Run each as a module from the top folder."""
