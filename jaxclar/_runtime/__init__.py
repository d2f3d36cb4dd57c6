"""The machine: compilation, caches, memory, devices and the host's side of a call."""
