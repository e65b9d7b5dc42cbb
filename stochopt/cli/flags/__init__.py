"""The flags in groups, a file each, from which the commands are built."""
