"""`cluster` and `partition`: their arguments, the line of stages, and the result."""
