"""Losses on the affinity, and fitting the solver's settings through them."""
