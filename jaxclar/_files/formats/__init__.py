"""A reader for each format. It gives rows of cells, columns, stored arrays or a whole data set."""
