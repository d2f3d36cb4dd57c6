"""From X to labels in one call: choosing lam and k, the routes, and new samples."""
