"""The style, panels, text tables and file contents that results share. It knows no result class."""
