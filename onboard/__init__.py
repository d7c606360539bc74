"""Keeps a millimetre-wave link up between moving cars."""

__version__ = "0.6.0"
