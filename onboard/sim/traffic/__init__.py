"""Cars that share a road and heed each other: `roads` has the lanes, `drivers` the speeds, and `paths` joins them."""
