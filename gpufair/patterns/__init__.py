"""Each person's top cells, and the groups of people who share a set of them."""
