"""Reading tables as meters, historians and markets export them."""
