"""The automatic rule. docs/automatic.md says the same in words."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxclar._arrays import draws
from jaxclar._arrays.numerics import unit_rows
from jaxclar._consensus import coding, likelihood
from jaxclar._consensus.answer import Answer
from jaxclar._consensus.cuts import Cut, spectral_cuts
from jaxclar._consensus.graphs import SHARP, SIGNED, UNSIGNED, Factor, Tools, learnt_rows
from jaxclar._consensus.labels import agreement
from jaxclar._consensus.reading import Reading
from jaxclar._consensus.vote import all_partitions, consensus, vote
from jaxclar._graph.neighbours import Style
from jaxclar._runtime import progress

SUBSPACE_RANKS = 4, 2  # for each cluster, of the Z that get the paper's affinity
_COARSE_RANK, _ROOTED_RANK, _FINE_RANK = 1 / 2, 2, 8
_MOST_COARSE = 10  # A higher rank would whiten the data, which the coarse graph is there to avoid.
CLEAR_GAP = 4  # Such a rise after k Laplacian eigenvalues shows clear clusters.
_AGREED = 0.99  # of the samples, on which two cuts must agree to be clear
_SMALLEST = 0.2  # of the even size; a smaller cluster may be a few near-copies
_SYMMETRY = 1 / 3  # So many samples have an opposite for their nearest in symmetric data.
# Clusters that intersect keep less of their I / H in a graph of a low rank. The first share raises
# the suspicion, and the second confirms it.
_MAY_INTERSECT, _INTERSECT = 0.85, 0.9
_REAL = 1 / 2  # With a lower I / H, a graph of a high rank shows mostly noise.


def effective(k: int) -> float:
    """Return how many clusters the ranks are set for. Two need room for what they share."""
    return k + (k == 2) / 2


def by_the_rule(reading: Reading, k: int, tools: Tools) -> Answer:
    """Return k clusters of one reading of the data."""
    cut = functools.partial(_cut, k=k, tools=tools)
    plain, clusters = reading.view(False, k), effective(k)
    high, low = reading.own or [plain.at_rank(rank * clusters) for rank in SUBSPACE_RANKS]

    # Data that lie near subspaces are judged by their coding length.
    if reading.signal(k):
        cuts = cut((high, SHARP), (low, SHARP))
        return Answer(coding.shortest_code(plain, cuts, k, tools, _are_trusted(cuts)), cuts)

    # A cut with a clear eigengap stands, if a second graph bears it out.
    lowest = plain.at_rank(min(_COARSE_RANK * clusters, _MOST_COARSE))
    sharp, coarse = cut((high, SHARP), (lowest, SIGNED))
    if k == 1 or sharp.gap >= CLEAR_GAP:
        cuts = [sharp, *cut((low, SHARP))]
        if _are_clear(cuts, k):
            return Answer(sharp.labels, cuts)

    # Otherwise four graphs vote.
    if not is_symmetric(plain.V * plain.s):
        return _vote_of_four(reading, sharp, coarse, SIGNED, k, tools)

    # Symmetric data may be noisy subspaces, on which x and -x lie together, or centred blobs, in
    # which they lie apart. So the vote is held both ways, and the cleaner answer wins.
    unsigned_high, unsigned_low, signed_high = cut(
        (high, UNSIGNED), (low, UNSIGNED), (high, SIGNED)
    )
    answers = (
        _vote_of_four(reading, unsigned_high, unsigned_low, UNSIGNED, k, tools),
        _vote_of_four(reading, signed_high, coarse, SIGNED, k, tools),
    )
    return max(answers, key=lambda one: _share(one.cuts[0], one.labels) * one.gap)


def _vote_of_four(
    reading: Reading, sharp: Cut, coarse: Cut, style: Style, k: int, tools: Tools
) -> Answer:
    """Add a rooted graph and a learnt one to two of the plain view, and let all four vote."""
    rooted, clusters = reading.view(True, k), effective(k)
    third = tools.graph(rooted.at_rank(_ROOTED_RANK * clusters).rows, style)
    learnt = tools.graph(learnt_rows(rooted, [sharp.graph, coarse.graph, third], k), style)
    cuts = [sharp, coarse, *spectral_cuts([third, learnt], k, tools)]
    partitions = all_partitions(cuts, k, tools)
    # Z does not vote where x and -x lie together, since their coefficients would cancel.
    Z = rooted.at_rank(_FINE_RANK * clusters) if style.signed else None
    # The sharp graph and the learnt one flatter their cuts, so the other two cap their weight.
    most_share = max(cuts[1].share, cuts[2].share)
    voted = Answer(consensus(cuts, partitions, Z, most_share), cuts, partitions, Z)
    if _share(coarse, sharp.labels) >= _MAY_INTERSECT * sharp.share:
        return voted

    # Where subspaces intersect, the leading directions hold only what they share, as faces share
    # lighting, and most partitions cut by that. Then only what has a high rank votes: two cuts, and
    # Z with twice their weight. A robust norm has taken the rooted view's fine directions away with
    # the errors, so the plain view serves it.
    fine = (reading.view(False, k) if reading.own else rooted).at_rank(_FINE_RANK * clusters)
    (finest,) = _cut((fine, style), k=k, tools=tools)
    voters = [finest.labels, sharp.labels]
    labels = vote(finest.labels, voters, [1 / 4] * 2, fine if style.signed else None)
    share = _share(finest, labels)
    if share > _REAL and _share(coarse, labels) < _INTERSECT * share:
        return Answer(labels, [sharp, finest], [[sharp.labels], [finest.labels]], Z)
    return voted


def of_factors(factors: Sequence[Factor], reading: Reading | None, k: int, tools: Tools) -> Answer:
    """Return k clusters by the user's own Z alone. Each gives a sharp graph and a signed one."""
    cuts = _cut(*((Z, style) for Z in factors for style in (SHARP, SIGNED)), k=k, tools=tools)
    if k == 1:
        return Answer(cuts[0].labels, cuts)
    if reading is not None and reading.signal(k):
        view = reading.view(False, k)
        return Answer(coding.shortest_code(view, cuts, k, tools, trusted=False), cuts)
    partitions = all_partitions(cuts, k, tools)
    clearest = factors[int(np.argmax([cut.gap for cut in cuts])) // 2]
    Z = None if is_symmetric(factors[0].rows) else clearest
    return Answer(consensus(cuts, partitions, Z), cuts, partitions, Z)


def assess(labels: np.ndarray, Z: Factor, tools: Tools) -> Answer:
    """Return labels that came from elsewhere, with the graphs of a Z to judge them by."""
    return Answer(labels, _cut((Z, SHARP), (Z, SIGNED), k=labels.max() + 1, tools=tools))


def is_symmetric(rows: np.ndarray) -> bool:
    """Return whether many samples of a draw point away from the sample most parallel to them."""
    rows, index = unit_rows(rows), draws.subset(np.ones(len(rows), bool), 128)
    cosines = rows[index] @ rows.T
    cosines[np.arange(len(index)), index] = 0
    most_parallel = np.minimum(cosines.max(axis=1), 1 - 1e-5)  # On a line, both ends would tie.
    return bool(np.mean(most_parallel < -cosines.min(axis=1)) > _SYMMETRY)


def _cut(*wanted: tuple[Factor, Style], k: int, tools: Tools) -> list[Cut]:
    """Build the graph of each Z, and cut it by its eigenvectors."""
    build = progress.counted("building the graphs", tools.graph, len(wanted))
    return spectral_cuts([build(Z.rows, style) for Z, style in wanted], k, tools)


def _share(cut: Cut, labels: np.ndarray) -> float:
    return likelihood.of_labels(cut.graph, labels).share


def _are_trusted(cuts: Sequence[Cut]) -> bool:
    """Return whether both graphs count. One without a gap does not, beside a very clear gap."""
    narrow, wide = sorted(cut.gap for cut in cuts)
    return narrow >= CLEAR_GAP or wide < CLEAR_GAP**2


def _are_clear(cuts: Sequence[Cut], k: int) -> bool:
    """Return whether two cuts agree, on clusters that are more than a few near-copies."""
    sizes = np.bincount(cuts[0].labels)
    have_size = sizes.min() >= min(_SMALLEST * sizes.mean(), SIGNED.neighbours)
    return have_size and agreement(cuts[0].labels, cuts[1].labels, k) >= _AGREED
