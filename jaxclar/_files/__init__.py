"""Reading users' data as they saved it. Libraries parse, and these rules choose the samples."""
