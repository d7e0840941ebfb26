"""The prepared index: stops, zonings, top cells and groups, saved once for any number of audits."""
