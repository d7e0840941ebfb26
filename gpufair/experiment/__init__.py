"""Cities and biases whose truth is known, and how well an audit finds them. Each command builds on the one before.

1. simulate: `town` lays out buildings, `routines` moves people among them, and `simulation` writes the files.
2. inject: `configurations` says what to plant, and `recipe` reads the user's strata and polygons. `planting` places
   regions, which `reach` sizes; `injection` draws the predictions, and `truth` writes the files.
3. evaluate: `evaluation` has `study` audit many such data sets. `scoring` tallies each, `journal` keeps the tallies so
   that a run can resume, and `results` and `plots` sum them up.

`demo` makes the city of `gpufair demo`. `guards` checks options, and keeps the commands from replacing others' files.
"""
