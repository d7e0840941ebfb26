"""The public functions. Each imports its stages on first use, as Numba and Arrow take a second to load."""
