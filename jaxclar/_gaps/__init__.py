"""Filling the gaps in data."""
