"""From rows of movement to everyone's stops, in metres. `loading` is the entry point, and runs the rest in order:

1. `blocks` regroups the rows into blocks of whole people, with `rows`, and with `spill` if they must go through disk.
2. `segmenting` tells the kinds of rows apart, and turns each block into stops or moves; for fixes, with `stays`.
3. `placing` puts the stops in the `plane` that suits them (`utm` is the fast projection), and warns of strays.
4. The result is the `records` that an audit takes, or one of the Arrow `tables` that `gpufair stops` writes.
"""
