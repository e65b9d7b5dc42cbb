"""The built-in controllers, with their beam and their value function."""
