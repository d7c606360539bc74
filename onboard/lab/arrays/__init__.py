"""Planar phased arrays: their true patterns, and codebooks for them."""
