"""One reader for each format. Each gives rows of cells, stored arrays, or a whole data set."""
