"""What kind of rows an input has, and how a block of each kind becomes stops."""
