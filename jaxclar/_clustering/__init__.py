"""The entry points from data, or from a representation, to labels."""
