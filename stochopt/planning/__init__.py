"""What all kinds of case share: options, the System contract, constraint tightening and the base plan."""
