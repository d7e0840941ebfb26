"""From stops to their cells, and to each person's top cells."""
