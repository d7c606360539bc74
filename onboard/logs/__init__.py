"""Log files as users bring them, recognised by their content."""
