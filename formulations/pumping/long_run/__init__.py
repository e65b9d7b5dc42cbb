"""An .inp file run for weeks under level controls: its calendar, its random demand, and its days in service."""
