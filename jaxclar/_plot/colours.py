"""Colours for clusters that readers with any common colour blindness can tell apart."""

import numpy as np

# Okabe and Ito's palette without its black, and then three colours of Paul Tol's muted one.
_PALETTE = "0072B2 E69F00 009E73 CC79A7 56B4E9 D55E00 F0E442 332288 882255 999999"
DISTINCT = len(_PALETTE.split())


def cluster_colours(count: int) -> np.ndarray:
    """Return RGB rows from 0 to 1. Beyond the palette, colours recur lighter and darker."""
    palette = np.frombuffer(bytes.fromhex(_PALETTE), np.uint8).reshape(-1, 3) / 255
    turn, place = np.divmod(np.arange(count), DISTINCT)
    share = 0.55 * (1 - 0.5 ** ((turn + 1) // 2)) * (1 + (turn > 0) / 3)
    return palette[place] + share[:, None] * ((turn % 2)[:, None] - palette[place])
