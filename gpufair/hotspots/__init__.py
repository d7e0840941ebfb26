"""From many overlapping significant patterns to a few hotspots. Nothing here changes a verdict or a p-value.

`search` repeats steps 1 to 3 until no significant pattern is left unexplained:

1. `evidence` scores groups among the people whom no hotspot explains yet, and `visits` tells who stops where.
   `conditions` are what a region may ask of its people: a stop, several, or their home.
2. `growing` fits convex `shapes` to the strongest patterns, on a `pool` of the people near them, and `further` proposes
   regions to add. For the user's own zones, `zones` joins whole ones instead.
3. `overlaps` tells a further bias from more of one that is already found.
4. `rates` works out each hotspot's figures, which reach the report as `records`.
"""
