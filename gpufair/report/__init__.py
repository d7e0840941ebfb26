"""From a finished audit to the files, words and pictures that a reader gets.

`building` takes an `assessment` and makes every file in memory: `pattern_table`, `people_table` and `geography`, then
the `summary`, from which `words` makes every sentence, then the `page`. `result` holds those files, and saves and
loads them through `folder`. `table_file` stands apart: it writes the table of `gpufair stops`.
"""
