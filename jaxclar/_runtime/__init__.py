"""The machine: padding, compilation, the cache, memory and devices. No algorithm lives here."""
