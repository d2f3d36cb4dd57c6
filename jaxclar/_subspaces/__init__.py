"""The subspaces that clusters lie on, and samples without their errors."""
