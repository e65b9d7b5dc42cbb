"""Switch times that are free of the case's steps."""
