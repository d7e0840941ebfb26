"""The test: statistics, permutations, pruning and p-values."""
