"""The automatic rule. docs/automatic.md says the same in words."""

from collections.abc import Sequence

import numpy as np

from jaxclar._arrays import draws
from jaxclar._arrays.numerics import unit_rows
from jaxclar._consensus import coding, likelihood
from jaxclar._consensus.answer import Answer
from jaxclar._consensus.cuts import Cut, spectral_cut
from jaxclar._consensus.graphs import SHARP, SIGNED, UNSIGNED, Factor, Tools, View, learnt_rows
from jaxclar._consensus.labels import agreement
from jaxclar._consensus.reading import Reading
from jaxclar._consensus.vote import consensus, three_partitions, vote
from jaxclar._graph.neighbours import Style
from jaxclar._runtime import progress
from jaxclar._runtime.host import in_threads

SUBSPACE_RANKS = 4, 2  # for each cluster, of the Z that get the paper's affinity
_COARSE_RANK, _ROOTED_RANK, _FINE_RANK = 1 / 2, 2, 8
CLEAR_GAP = 4  # Such a rise after k Laplacian eigenvalues shows clear clusters.
_AGREED = 0.99  # of the samples, on which two cuts must agree to be clear
_SMALLEST = 0.2  # of the even size; a smaller cluster may be a few near-copies
_SYMMETRY = 1 / 3  # So many samples have an opposite for their nearest in symmetric data.
# Clusters that intersect keep less of their I / H in a graph of a low rank. The first share raises
# the suspicion, and the second confirms it.
_MAY_INTERSECT, _INTERSECT = 0.85, 0.9


def effective(k: int) -> float:
    """Return how many clusters the ranks are set for. Two need room for what they share."""
    return k + (k == 2) / 2


def by_the_rule(reading: Reading, k: int, tools: Tools) -> Answer:
    """Return k clusters of one reading of the data."""
    plain, each = reading.view(False, k), effective(k)
    sharp, other = reading.own or [plain.at_rank(rank * each) for rank in SUBSPACE_RANKS]
    if reading.signal(k):  # The data lie near subspaces.
        cuts = _cut([(sharp.rows, SHARP), (other.rows, SHARP)], k, tools)
        # A graph without a gap is not trusted beside one with a very clear gap.
        low, high = sorted(cut.gap for cut in cuts)
        trusted = low >= CLEAR_GAP or high < CLEAR_GAP**2
        return Answer(coding.shortest_code(plain, cuts, k, tools, trusted), cuts)

    blunt = plain.at_rank(_COARSE_RANK * each)
    first, coarse = _cut([(sharp.rows, SHARP), (blunt.rows, SIGNED)], k, tools)
    if k == 1 or first.gap >= CLEAR_GAP:
        cuts = [first, *_cut([(other.rows, SHARP)], k, tools)]
        if _are_clear(cuts, k):
            return Answer(first.labels, cuts)

    rooted = reading.view(True, k)
    # A robust norm has cleaned the rooted view, and taken the fine directions with the errors.
    fine = (plain if reading.own else rooted).at_rank(_FINE_RANK * each)
    if not is_symmetric(plain.V * plain.s):
        return _by_vote(first, coarse, rooted, fine, SIGNED, k, tools)
    # Symmetric data may be noisy subspaces, on which x and -x lie together, or centred blobs, in
    # which they lie apart. So the graphs are built both ways.
    answers = []
    for style, second in ((UNSIGNED, other), (SIGNED, blunt)):
        first, coarse = _cut([(sharp.rows, style), (second.rows, style)], k, tools)
        answers.append(_by_vote(first, coarse, rooted, fine, style, k, tools))
    return max(answers, key=lambda one: _share(one.cuts[0], one.labels) * one.gap)


def _by_vote(
    first: Cut, coarse: Cut, rooted: View, fine: Factor, style: Style, k: int, tools: Tools
) -> Answer:
    """Add a graph of the rooted view and a learnt one, and let the cuts of all four vote."""
    graphs = [
        first.graph,
        coarse.graph,
        tools.graph(rooted.at_rank(_ROOTED_RANK * effective(k)).rows, style),
    ]
    graphs.append(tools.graph(learnt_rows(rooted, graphs, k), style))
    cuts = [
        first,
        coarse,
        *in_threads(lambda one: spectral_cut(one, k, tools), graphs[2:], first.n),
    ]
    progress.show("voting")
    partitions = in_threads(lambda cut: three_partitions(cut, k, tools), cuts, first.n)
    # Z does not vote where x and -x lie together, since their coefficients would cancel.
    Z = rooted.at_rank(_FINE_RANK * effective(k)) if style.signed else None
    labels = consensus(cuts, partitions, Z, fair=slice(1, 3))

    # Where subspaces intersect, the leading directions hold only what they share, as faces share
    # lighting, and most partitions cut by that. Then the spectral cuts of a high rank vote alone.
    if _share(coarse, first.labels) < _MAY_INTERSECT * _share(first, first.labels):
        (finest,) = _cut([(fine.rows, style)], k, tools)
        alone = vote(finest.labels, [finest.labels, first.labels], np.ones(2), Z and fine)
        if _share(coarse, alone) < _INTERSECT * _share(finest, alone):
            return Answer(alone, [first, finest], [[first.labels], [finest.labels]], Z)
    return Answer(labels, cuts, partitions, Z)


def of_factors(factors: Sequence[Factor], reading: Reading | None, k: int, tools: Tools) -> Answer:
    """Return k clusters by the user's own Z alone. Each gives a sharp graph and a signed one."""
    cuts = _cut([(Z.rows, style) for Z in factors for style in (SHARP, SIGNED)], k, tools)
    if k == 1:
        return Answer(cuts[0].labels, cuts)
    if reading is not None and reading.signal(k):
        view = reading.view(False, k)
        return Answer(coding.shortest_code(view, cuts, k, tools, trusted=False), cuts)
    partitions = in_threads(lambda cut: three_partitions(cut, k, tools), cuts, cuts[0].n)
    clearest = factors[int(np.argmax([cut.gap for cut in cuts])) // 2]
    Z = None if is_symmetric(factors[0].rows) else clearest
    return Answer(consensus(cuts, partitions, Z, fair=slice(None)), cuts, partitions, Z)


def assess(labels: np.ndarray, Z: Factor, tools: Tools) -> Answer:
    """Return labels that came from elsewhere, with the graphs of a Z to judge them by."""
    return Answer(labels, _cut([(Z.rows, SHARP), (Z.rows, SIGNED)], labels.max() + 1, tools))


def is_symmetric(rows: np.ndarray) -> bool:
    """Return whether many samples of a draw point away from the sample most parallel to them."""
    rows, index = unit_rows(rows), draws.subset(np.ones(len(rows), bool), 128)
    cosines = rows[index] @ rows.T
    cosines[np.arange(len(index)), index] = 0
    return bool(np.mean(cosines.max(axis=1) < -cosines.min(axis=1)) > _SYMMETRY)


def _cut(wanted: Sequence[tuple[np.ndarray, Style]], k: int, tools: Tools) -> list[Cut]:
    """Build the graph of each set of rows, and cut it by its eigenvectors."""
    build = progress.counted("building the graphs", tools.graph, len(wanted))
    graphs = [build(rows, style) for rows, style in wanted]
    return in_threads(lambda graph: spectral_cut(graph, k, tools), graphs, len(wanted[0][0]))


def _share(cut: Cut, labels: np.ndarray) -> float:
    return likelihood.of_labels(cut.graph, labels).share


def _are_clear(cuts: Sequence[Cut], k: int) -> bool:
    """Return whether two cuts agree, on clusters that are more than a few near-copies."""
    sizes = np.bincount(cuts[0].labels)
    have_size = sizes.min() >= min(_SMALLEST * sizes.mean(), SIGNED.neighbours)
    return have_size and agreement(cuts[0].labels, cuts[1].labels, k) >= _AGREED
