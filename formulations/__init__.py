"""What the problems are: data, physics, uncertainty and Pyomo models. No files and no printing."""
