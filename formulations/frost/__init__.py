"""A first-lift main in a cold climate: its heat loss, what protecting it costs, and its drive and tank."""
