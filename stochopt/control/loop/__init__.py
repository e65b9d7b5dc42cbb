"""The closed loop: the plant, what a controller is told, and the record of what it did."""
