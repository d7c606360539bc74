"""Two poses to pointing, widths and power."""
