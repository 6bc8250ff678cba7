"""Finding the target's modes and fitting a proposal to them, in NumPy."""
