"""From a finished audit to the files, words and pictures that a reader gets.

`building` takes an `assessment` and makes every file in memory, in this order:

1. `pattern_table`, `people_table` and `geography`: patterns.csv, people.parquet and hotspots.geojson.
2. `summary`: summary.json, from which `wording` makes every sentence.
3. `map_layers`, over `density`: all that a map may show.
4. `page`: report.html, from `sections`, `charts` and assets/, with all text escaped by `markup`.

`result` holds those files, draws them through `plots`, and saves and loads them through `folder`. `atomic` makes a
write all or nothing. `table_file` stands apart: it writes the table of `gpufair stops`.
"""
