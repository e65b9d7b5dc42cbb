"""Closed-loop control: the plant, what is known at each step, and the controllers."""
