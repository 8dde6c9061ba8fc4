"""Tables of options as they are found in files."""
