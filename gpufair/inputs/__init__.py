"""Reading movement data and predictions, however they were saved.

The entry points are `movement.open_movement` and `predictions.read_predictions`. In order: `formats` gives tables,
`columns` gives each column a role from the usual `names`, `dataset` reads them a chunk at a time, and `values` parses
each chunk into the `records` that later stages take.

Roles that take more than a name to find are in `prediction_column`, `joining`, `trips` and `places`. `doubts` looks for
signs of a misreading.
"""
