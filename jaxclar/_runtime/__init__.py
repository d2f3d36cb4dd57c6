"""The machine: compilation, padding, the cache, memory and devices. No algorithm lives here."""
