"""What every layer shares: checks, numerics, factors, loops and the ladder of shapes."""
