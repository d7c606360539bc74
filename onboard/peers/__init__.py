"""Poses to and from authenticated messages; who is near, predicted to now."""
