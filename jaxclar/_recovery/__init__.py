"""What the data would be without their gaps and errors, and the subspaces that they lie on."""
