"""The checks and the warnings that the public functions apply to their input."""
