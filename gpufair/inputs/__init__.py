"""Reading movement data and predictions, however they were saved.

The entry points are `movement.open_movement`, `predictions.read_predictions` and `outcomes.choose_outcomes`. In order:

1. `files` and `frames` turn what the user gave into `tables`: by `delimited` (after `text` has found the encoding and
   `layout` the separator and header), `columnar`, `workbooks` or `gpx`.
2. `columns` gives each column a role, from the usual `names`. `opening` does both steps for movement.
3. `dataset` reads all the tables a piece at a time.
4. Each piece's values are parsed: `ids` (or `row_numbers`), `positions` (with `geometry`), `times` (with `dates` and
   `clocks`) and `label_columns` (with `labels`). `faults` counts the rows that fail, and refuses if they are many.
5. `movement` and `predictions` gather the pieces into the `records` that later stages take.
6. `outcomes` joins the two by id and chooses what is tested, with `classes`.

`arrays` and `numbers` serve all of them.
"""
