"""From many overlapping significant patterns to a few hotspots. Nothing here changes a verdict or a p-value.

`search` repeats steps 1 to 3 until no significant pattern is left unexplained:

1. `evidence` scores groups among the people whom no hotspot explains yet, and `visits` tells who stops where.
   `conditions` are what a region may ask of its people: stops, at any hour or in a window, their home, a passing,
   or one end of a trip.
2. `drawing` proposes regions for the strongest patterns, most of them by `fitting`.
3. A proposal must keep the `rules`, and not be due to `activity`. `overlaps` tells a further bias from more of one
   that is already found.
4. `rates` and `held_out` work out each hotspot's figures, with `estimates`. They reach the report as `records`.
"""
