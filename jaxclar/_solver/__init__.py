"""From X to Z: proxes, the updates of Algorithm 1, and the loop that runs them."""
