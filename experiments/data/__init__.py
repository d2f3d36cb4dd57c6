"""The data sets: finding, reading and downloading them."""
