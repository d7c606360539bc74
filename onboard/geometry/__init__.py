"""Vectors, rotations and the WGS-84 Earth. Everything is compiled, works on tuples and allocates nothing."""
