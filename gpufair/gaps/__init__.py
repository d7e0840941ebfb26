"""How large the tested groups' true gaps can be, and whether that is more than a tolerance."""
