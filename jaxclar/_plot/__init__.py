"""The picture of a clustering."""
