"""How long work may go on, and where it runs."""
