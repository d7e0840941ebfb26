"""The two CPU back ends of gpufair: compiled kernels, and NumPy with SciPy."""
