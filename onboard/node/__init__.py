"""The pipeline. It takes timestamped events and returns outputs; it opens nothing and reads no clock."""
