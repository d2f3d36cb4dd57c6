"""The automatic rule's table of graphs and its constants. `search.py` applies them."""

from typing import Any, NamedTuple

PLAIN, BALANCED, ROOTED = range(3)  # the views of `_samples/views.py`


class Row(NamedTuple):
    """One graph of the rule; or, with arrays for fields, a table of them."""

    view: Any
    rank: Any  # the effective rank of its Z, for each cluster
    signed: Any  # whether it joins only samples with positive cosines


class Rule(NamedTuple):
    """All that the rule could have chosen otherwise. The ablation changes one field at a time."""

    # The first two graphs are solved with the user's norm, and the result reports one of them.
    # They are the only ones where the data lie near subspaces, or where their cuts are clear.
    graphs: tuple[Row, ...] = (
        Row(PLAIN, 2, signed=False),
        Row(PLAIN, 4, signed=False),
        Row(BALANCED, 1, signed=True),
        Row(ROOTED, 1, signed=True),
        Row(ROOTED, 2, signed=True),
        Row(ROOTED, 8, signed=True),
    )

    directions: int = 16  # of the data that are computed, for each cluster
    least_directions: int = 128
    least_clusters: float = 2.5  # two count as this many, for what they share, such as lighting
    neighbours: int = 6  # in an unsigned graph
    signed_neighbours: int = 16
    spectral_gap: float = 4.0  # this fall of the squared singular values shows subspaces
    clear_gap: float = 4.0  # this rise after k Laplacian eigenvalues shows clear clusters
    few_features: int = 80  # with fewer, the Gaussian kernel is tried too
    symmetry: float = 1 / 3  # so many samples have an opposite for their nearest in symmetric data
    spectral_cuts_vote: bool = True
    # Each graph is also cut by likelihood, once for each of these penalties on the entropy, which
    # are multiplied by I / H. The first allows uneven sizes, and the second no giant cluster.
    entropy_penalties: tuple[float, ...] = (0.75, 0.0)
    moves: int = 5  # rounds in which single samples may change cluster
    rounds: int = 6  # of the vote
    weight_of_z: float = 2.0  # over that of all the cuts, since a regression shrinks its answers
    giant: float = 0.3  # spectral cuts with less of the largest entropy have a giant cluster
    least_entropy: float = 0.5  # of a partition that votes, over that of the vote's start
    low_rank: float = 2  # graphs up to this rank do not vote on clusters that intersect
    intersection: float = 0.92  # such clusters keep less of their I / H at the lowest rank
