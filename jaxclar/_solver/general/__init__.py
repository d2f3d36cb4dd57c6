"""The general solver: the minimum of any sum of penalties of affine functions."""
