"""Signs that an input is being misread, and saying how it is read."""
