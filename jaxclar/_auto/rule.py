"""Every constant of the automatic rule. docs/automatic.md gives the reasons and the evidence."""

from typing import Any, NamedTuple

import numpy as np

from jaxclar._base.padding import cluster_bound


class Recipe(NamedTuple):
    """One graph: a point of the path, and a `Style`. Arrays in the fields make a table of them."""

    point: Any
    neighbours: Any  # 0 for the paper's whole affinity
    flat: Any = False


class Rule(NamedTuple):
    """The constants were chosen on the suite, Hopkins 155 and Extended Yale B, by their labels."""

    # The path, as effective ranks for each cluster, and the graphs that are proposed on it.
    ranks: tuple[float, ...] = (1, 2, 4, 8)
    pair: float = 2.5  # two clusters count as this many, for what they share, such as lighting
    recipes: tuple[Recipe, ...] = (
        *(Recipe(0, 12, flat=True), Recipe(1, 8), Recipe(2, 8), Recipe(3, 8), Recipe(3, 32)),
    )
    # Up to this many samples every graph is a matrix, and these are proposed too.
    dense_samples: int = 1024
    dense_recipes: tuple[Recipe, ...] = (Recipe(1, 32), Recipe(1, 0), Recipe(2, 0))
    # With l1 and l21 each point costs a dense solve, so the first two points become one.
    robust_ranks: tuple[float, ...] = (1.5, 3, 6)
    # The styles that each Z of a user's is tried in.
    styles: tuple[tuple[int, bool], ...] = ((12, True), (8, False), (32, False), (0, False))

    # Above this many samples the graphs are surveyed on a subset, and only finalists see them all.
    most_surveyed: int = 6144
    subset: int = 4096
    finalists: int = 2

    # A graph's eigenvectors are found to this residual.
    tol: float = 3e-3
    # The second cut of a graph adds k / 2 eigenvectors, or this many, and weighs each by
    # exp(-heat * its Laplacian eigenvalue / eigenvalue k + 1).
    extra_vectors: int = 6
    heat: float = 0.5

    # The weights in the score of a partition, which `scoring.terms` explains.
    gap_weight: float = 1.0
    doubt_weight: float = 2.7
    cost_weight: float = 37.0
    size_weight: float = 3.5
    coding_weight: float = 6e-5  # over the share of the energy that is noise
    signal_rank: int = 3  # for each cluster; what lies beyond counts as noise
    most_components: int = 96  # principal components that a coding length looks at

    # k="auto" looks at these graphs on a subset, and at higher ranks when `max_k` is high.
    count_ranks: tuple[float, ...] = (4, 5, 6, 8, 12, 16, 24, 32, 48, 64)
    count_neighbours: tuple[int, ...] = (8, 16, 32)
    least_rank: float = 2  # for each cluster; below it a graph has no say
    gap_floor: float = 1e-3  # smaller Laplacian eigenvalues count as zero
    # In logarithms: a gap below the first is none, and one above the second is no better than it.
    weak_gap: float = 0.6
    full_gap: float = 3.0
    # The bound may be too low if the eigenvalue after it is below the first of these, or, where
    # there is no gap, below the second.
    crowded: tuple[float, float] = (0.01, 0.2)

    # The confidence of a sample asks this many of its neighbours in each graph.
    voters: int = 8
    # It also asks the candidates of other graphs. One that scores this much worse counts 1 / e.
    rival_margin: float = 3.0

    def size_class(self, n: int) -> int:
        """Problems of one class get the same search, so padding may not change it."""
        return (n > self.dense_samples) + (n > self.most_surveyed)


RULE = Rule()


def _table(recipes: list[Recipe]) -> Recipe:
    """Sorted by point, since the graphs of one point share their neighbours."""
    point, neighbours, flat = np.array(sorted(recipes, key=lambda one: one.point), np.int32).T
    return Recipe(point, neighbours, flat.astype(bool))


def for_path(diagonal: bool, n: int) -> Recipe:
    """The graphs of lam="auto"."""
    recipes = RULE.recipes + RULE.dense_recipes * (n <= RULE.dense_samples)
    return _table([one._replace(point=max(one.point - (not diagonal), 0)) for one in recipes])


def for_styles(points: int, n: int) -> Recipe:
    """Every style that n samples allow, for each of some given representations."""
    styles = [style for style in RULE.styles if style[0] or n <= RULE.dense_samples]
    return _table([Recipe(point, *style) for point in range(points) for style in styles])


def for_counting(points: int) -> Recipe:
    """The graphs of k="auto"."""
    counts = RULE.count_neighbours
    return _table([Recipe(point, count) for point in range(points) for count in counts])


def count_ranks(max_k: int) -> np.ndarray:
    """The path of k="auto"."""
    ranks = list(RULE.count_ranks)
    while ranks[-1] < 2.5 * cluster_bound(max_k):
        ranks.append(2 * ranks[-1])
    return np.array(ranks, np.float32)


def count_subset(max_k: int) -> int:
    """How many samples k="auto" looks at. More would stretch a cluster until it looks like two."""
    return max(RULE.dense_samples, 32 * cluster_bound(max_k))
