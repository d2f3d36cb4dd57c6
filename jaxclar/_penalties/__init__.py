"""The classes behind `jaxclar.penalties`. Each owns its prox, and declares its invariances."""
