"""Many problems and many settings, on every device there is."""
