"""Reading users' data as they saved it, and writing labels."""
