"""From --given to strata: who is compared with whom, and how alike they are."""
