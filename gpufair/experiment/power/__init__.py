"""evaluate: a `study` audits many data sets, `scoring` tallies each, and the `journal` lets a run resume."""
