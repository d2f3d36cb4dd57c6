"""The automatic rule, in NumPy and SciPy on the host. `rule.py` reads from top to bottom.

Everything here sees only the distinct samples, at their true sizes, and calls no JAX.
"""
