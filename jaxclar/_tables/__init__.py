"""From the table of a sweep to the table of a paper."""
