"""Frames and bytes to SI samples in vehicle axes, on one time scale."""
