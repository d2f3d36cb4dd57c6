"""Each study runs on the data and writes CSV files; `figures` draws from those alone."""
