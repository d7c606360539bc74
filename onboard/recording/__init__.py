"""Everything that a daemon took in, on disk, so that a replay gives the same commands."""
