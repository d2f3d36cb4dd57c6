"""The settings, and the stages before and after the graph: plain JAX, with nothing compiled."""
