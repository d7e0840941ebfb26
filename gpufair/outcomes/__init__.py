"""Who is audited, on which value, under which model and strata. `choice` is the entry point."""
