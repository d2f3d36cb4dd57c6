"""A module for each format. Its `read` gives a table, stored arrays or a whole data set."""
