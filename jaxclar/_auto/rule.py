"""Every constant of the automatic rule. docs/automatic.md gives the reasons and the evidence."""

from typing import Any, NamedTuple

import numpy as np


class Recipe(NamedTuple):
    """One graph: a point of the path, and a `Style`. Arrays in the fields make a table of them."""

    point: Any
    neighbours: Any  # 0 for the paper's whole affinity
    flat: Any = False


class Rule(NamedTuple):
    """The constants were chosen on the suite, Hopkins 155 and Extended Yale B, with their labels."""

    # The path, as effective ranks for each cluster, and the graphs that are proposed on it.
    ranks: tuple[float, ...] = (1, 2, 4, 8)
    recipes: tuple[Recipe, ...] = (
        *(Recipe(0, 12, flat=True), Recipe(1, 8), Recipe(2, 8), Recipe(3, 32)),
        *(Recipe(1, 0), Recipe(2, 0), Recipe(3, 0)),
    )
    # With l1 and l21 each point costs a dense solve, so the first two points become one.
    dense_ranks: tuple[float, ...] = (1.5, 3, 6)
    # The styles that each Z of a user's is tried in.
    styles: tuple[tuple[int, bool], ...] = ((12, True), (8, False), (32, False), (0, False))

    # Up to this many samples the whole affinity is proposed too, and every graph is a matrix.
    dense_samples: int = 1024
    # Above this many, the graphs are surveyed on a subset, and only the finalists see them all.
    most_surveyed: int = 6144
    subset: int = 4096
    finalists: int = 2

    # A graph's eigenvectors are found to this residual.
    tol: float = 3e-3
    # The second cut of a graph adds k / 2 eigenvectors, or this many, and weighs each by
    # exp(-heat * its Laplacian eigenvalue / eigenvalue k + 1).
    extra_vectors: int = 6
    heat: float = 0.5
    # A graph is clear if Laplacian eigenvalue k is below this share of the next, and its first cut
    # has no cluster as small as a neighbourhood. It then gets no second cut and no size penalty.
    clear_gap: float = 0.2
    tiny_cluster: int = 12

    # The score of a partition: its k-means cost, less the mean log size of its clusters, plus
    # its coding length as far as the data are free of noise.
    cost_weight: float = 9.0
    size_weight: float = 7.5
    coding_weight: float = 2e-3  # over the share of the energy that is noise
    signal_rank: int = 3  # for each cluster; what lies beyond counts as noise
    most_components: int = 96  # principal components that a coding length looks at

    # k="auto" looks at these effective ranks, and at twice the last until it is 6 `max_k`.
    count_ranks: tuple[float, ...] = (4, 6, 8, 12, 16, 24, 32, 64)
    count_neighbours: tuple[int, ...] = (0, 8, 24)
    gap_floor: float = 3e-3  # smaller Laplacian eigenvalues count as zero

    # The confidence of a sample asks this many of its neighbours.
    voters: int = 8

    def size_class(self, n: int) -> int:
        """Problems of one class get the same search, so padding may not change it."""
        return (n > self.dense_samples) + (n > self.most_surveyed)


RULE = Rule()


def _table(recipes: list[Recipe], n: int) -> Recipe:
    """The recipes that n samples allow, as arrays."""
    allowed = [one for one in recipes if one.neighbours or n <= RULE.dense_samples]
    point, neighbours, flat = np.array(allowed, np.int32).T
    return Recipe(point, neighbours, flat.astype(bool))


def for_path(diagonal: bool, n: int) -> Recipe:
    """The graphs of lam="auto"."""
    shift = 0 if diagonal else 1
    return _table([one._replace(point=max(one.point - shift, 0)) for one in RULE.recipes], n)


def for_styles(points: int, n: int) -> Recipe:
    """Every style for each of some given representations."""
    return _table([Recipe(point, *style) for point in range(points) for style in RULE.styles], n)


def for_counting(points: int, n: int) -> Recipe:
    """The graphs of k="auto"."""
    counts = RULE.count_neighbours
    return _table([Recipe(point, count) for point in range(points) for count in counts], n)


def count_ranks(max_k: int) -> np.ndarray:
    """The path of k="auto"."""
    ranks = list(RULE.count_ranks)
    while ranks[-1] < 3 * max_k:
        ranks.append(2 * ranks[-1])
    return np.array(ranks, np.float32)
