"""The ways of dividing the plane into cells.

`zoning` says what each of them offers. `build` is the entry point, and makes those that the options ask for:

- `squares` and `hexagons` are regular grids.
- `adaptive` cells follow the density of people; `cutting` grows their tree.
- The user's zones are read by `formats`, repaired and projected by `files`, and become a zoning in `polygons`, which
  finds each point's zone with `containment`.

For the thorough search, `discs` overlap, and `visited` asks for a number of stops in cells or discs.

Afterwards `storage` saves any of them in a prepared index, and loads them again.
"""
