"""What a node remembers of its path. Any of these can be combined in one tree."""
