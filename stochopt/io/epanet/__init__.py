"""Reading EPANET's .inp files, through the official toolkit."""
