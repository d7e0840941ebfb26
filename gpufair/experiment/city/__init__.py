"""simulate: `town` lays out buildings, `routines` moves people among them, and `simulation` makes the tables."""
