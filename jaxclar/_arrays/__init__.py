"""Arithmetic, loops and decompositions that run on the arrays of NumPy and of JAX alike."""
