"""What every layer shares: checks, numerics, loops, and the forms of the data and their factors."""
