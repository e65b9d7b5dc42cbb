"""EPANET as a second source of hydraulics. The toolkit only opens files, so it gets a scratch copy of the text."""
