"""The network as arrays, and its steady states by Newton's method."""
