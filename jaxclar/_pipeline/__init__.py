"""`cluster` and `partition`: their arguments, the line from X to labels, and the result."""
