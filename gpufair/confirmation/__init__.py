"""A stored result's hotspots, applied unchanged to other people, later decisions or another model."""
