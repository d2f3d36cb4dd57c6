"""The paper's two data sets: finding, reading and downloading them."""
