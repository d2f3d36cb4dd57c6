"""What can be learnt about a user's function by tracing it."""
