"""From columns to checked arrays. `faults` counts the rows that fail, and refuses if they are many."""
