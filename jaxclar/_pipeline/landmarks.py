"""The landmark route: cut the graph of a subset, and let the subset label the rest."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, is_jax, namespace, put, segment_sum, static, top_k
from jaxclar._arrays.columns import Data
from jaxclar._arrays.factors import Basis, weighted_squares
from jaxclar._arrays.numerics import divide, unit_rows
from jaxclar._consensus.apart import nearest_group
from jaxclar._consensus.choice import BY_DISTANCE, BY_KERNEL
from jaxclar._graph import cells, out_of_sample
from jaxclar._graph.labels import indicator, sizes
from jaxclar._graph.out_of_sample import Votes
from jaxclar._pipeline import pipeline
from jaxclar._pipeline.pipeline import Fitted, PerSample
from jaxclar._pipeline.settings import Settings
from jaxclar._runtime import host, progress
from jaxclar._runtime.compilation import compiled
from jaxclar._samples import kernels
from jaxclar._samples.prepare import Samples, as_given, subset, without_copies
from jaxclar._solver import representation

AnyMesh = AbstractMesh | Mesh | None

# So many samples vote at a time. If they are not sorted into cells, a part is larger, so that it
# pays for compiling the vote.
_SORTED_PART, _PART = 2**16, 2**18
_FEW_VOTERS = 4096  # all of whom are asked


class Extension(NamedTuple):
    """What extends the landmarks' result to all the samples."""

    landmarks: Array
    lam: Array  # for the whole problem
    basis: Basis | None  # of all the samples, if the solve needed only that
    mask: Array
    closest: Array | None  # each sample's closest landmark, if k was chosen


@compiled
def _exponential(key: Array, *, n: int) -> Array:
    return jax.random.exponential(jax.random.fold_in(key, 1), (n,), np.float32)


def _draw(everyone: Samples, settings: Settings) -> Array:
    """Draw indices without replacement, half by leverage and half evenly, in ascending order.

    Each subspace holds about its dimension of the leverage, however few its samples. With a robust
    norm the draw is even, since gross errors would attract the leverage.
    """
    xp, basis, mask = namespace(everyone.lengths), everyone.basis, everyone.mask
    if basis is None:
        leverage = xp.zeros(len(mask), np.float32)
    elif settings.choose_lam:  # lam is still unknown, so the leading directions stand in for Z
        is_leading = np.arange(len(basis.s)) < 6 * xp.minimum(settings.k, settings.max_k)
        leverage = weighted_squares(basis.V, is_leading.astype(basis.s.dtype))
    else:
        leverage = weighted_squares(basis.V, abs(pipeline.represent(everyone, settings).Z.values))
    chance = (divide(leverage, leverage.mean(where=mask)) + 1).astype(np.float32)
    clocks = host.fetch(_exponential(settings.key, n=len(mask)))[xp.cumsum(mask) - 1]
    if everyone.known is not None:  # They come first, as far as they fill half of the places.
        share = (settings.landmarks or 0) / 2 / xp.maximum((everyone.known >= 0).sum(), 1)
        clocks = clocks * ~((everyone.known >= 0) & ((clocks < share) | (share >= 1)))
    return xp.sort(top_k(xp.where(mask, -clocks / chance, -np.inf), settings.landmarks or 0))


def _vote(closest: bool, codes: Array, electorate: Any) -> Votes:
    gain, *voters = electorate
    parts = -(-len(codes) // (_PART if voters[-1] is None else _SORTED_PART))
    size = -(-len(codes) // parts)

    def part(some: Array) -> Votes:
        whole = some * gain[None, :]
        if len(some) < size:  # so that the last part shares the others' program
            whole = namespace(some).pad(whole, ((0, size - len(some)), (0, 0)))
        votes = out_of_sample.vote(whole, *voters, find_closest=closest)
        return jax.tree.map(lambda A: A[: len(some)], votes)

    return loops.by_blocks(progress.counted("labelling the rest", part, parts), codes, size)


def _by_distance(geometry: Any, points: Any, index: Any, labels: Any, voted: Any) -> np.ndarray:
    """Return the nearest of the landmarks' groups if distance made those, and else the vote."""
    if geometry != BY_DISTANCE:
        return voted
    return nearest_group(points, points[index[labels >= 0]], labels[labels >= 0])


def _placed(tree: Any, mesh: AnyMesh, *spec: Any) -> Any:
    if mesh is None:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(*spec)))


def landmark_route(
    X: Data, mask: Array, settings: Settings, *, mesh: AnyMesh = None
) -> tuple[Fitted, PerSample, Extension]:
    """Run the route. With a `mesh`, the products are divided, and each device votes alone."""
    axes, by_rule = () if mesh is None else tuple(mesh.axis_names), settings.choose_lam
    everyone = pipeline.screen_and_prepare(_placed(X, mesh, None, axes), mask, settings)
    if settings.is_diagonal:  # the Frobenius norm sees all the samples through one SVD
        everyone = pipeline.with_basis(everyone, settings, X.shape[1] > 2 * everyone.X.shape[0])
    xp, basis, mask = namespace(everyone.lengths), everyone.basis, everyone.mask

    progress.show("drawing landmarks")
    index = _draw(everyone, settings)
    few = _placed(subset(everyone, index), mesh)
    few = without_copies(few, settings.given_k) if by_rule else few
    few = pipeline.with_basis(few, settings) if basis is None else few
    # The error grows with the number of samples, so lam makes up for those that are not seen.
    stand_for = (everyone.total / xp.maximum(few.total, 1)).astype(X.dtype)
    numbers = settings.numbers._replace(lam=settings.numbers.lam * stand_for)
    fitted = pipeline.label(few, settings.replace(numbers=numbers))
    solved, sure = fitted.representation, fitted.confidence
    if sure is None:
        sure = pipeline.confidence(solved.K, fitted.labels, settings)

    if basis is None:
        coder = out_of_sample.robust_coder(few.X, solved.K, solved.numbers.lam, numbers.model.norm)
        codes, errors = out_of_sample.robust_codes(coder, everyone.X, numbers.model.norm)
        gain, scores = xp.ones(codes.shape[1], codes.dtype), divide(errors, everyone.lengths)
    else:
        codes, gain = basis.V, solved.K.values**0.5
        scores = representation.outlier_scores(solved, basis, everyone.lengths)
    by_kernel, size = fitted.geometry == BY_KERNEL, static(fitted.k.clip(1), settings.max_k)
    if (is_jax(by_kernel) or by_kernel) and pipeline.has_few_features(everyone, settings):
        flat = kernels.standardised_rows(as_given(everyone), as_given(few), few.mask)
        codes = xp.pad(codes * gain[None, :], ((0, 0), (0, flat.shape[1] - len(gain))))
        codes, gain = xp.where(by_kernel, flat, codes), xp.ones_like(flat[0])
    known, points = everyone.known, everyone.points
    del everyone  # which frees a copy of the data
    voters = unit_rows(codes[index] * gain[None, :])
    ballots = indicator(xp.where(few.active, fitted.labels, -1), size, voters.dtype)
    is_many = by_rule and len(index) > _FEW_VOTERS
    sorted_voters = cells.make_cells(voters * few.active[:, None]) if is_many else None
    vote = functools.partial(_vote, settings.choose_k)
    if mesh is not None:
        specs: Any = dict(in_specs=(PartitionSpec(axes), PartitionSpec()), check_vma=False)
        vote = jax.shard_map(vote, mesh=mesh, out_specs=PartitionSpec(axes), **specs)
    votes = vote(codes, (gain, voters, ballots, sorted_voters))

    if points is not None:
        given = fitted.geometry, points, index, fitted.labels, votes.labels
        votes = votes._replace(labels=host.callback(_by_distance, np.zeros(len(mask), int), *given))

    # A sample is as sure as its cluster's landmarks are, times its share of their votes.
    labels = xp.where(mask, put(votes.labels, index, fitted.labels), -1)
    counts = sizes(fitted.labels, size)
    typical = divide(segment_sum(sure, fitted.labels, size), counts)
    sure = put(typical[labels] * votes.share.astype(sure.dtype), index, sure) * mask
    if known is not None:
        labels, sure = xp.where(known >= 0, known, labels), xp.where(known >= 0, 1, sure)
    lam = solved.numbers.lam / stand_for if by_rule else settings.numbers.lam
    extension = Extension(index, lam, basis, mask, votes.closest if settings.choose_k else None)
    return fitted, PerSample(labels, scores, sure).unless_failed(solved.status), extension


@functools.partial(compiled, quickly=False)
def sharded_route(
    X: Array, mask: Array, settings: Settings, *, mesh: AbstractMesh | Mesh
) -> tuple[Fitted, PerSample, Extension]:
    """Run the landmark route as one program over all the devices of a mesh."""
    inside, n = jax.sharding.get_abstract_mesh(), X.shape[1]
    mesh = mesh if inside.empty else inside  # there its axes have become automatic
    spare = (0, -n % mesh.size)
    if settings.known is not None:
        settings = settings.replace(known=jnp.pad(settings.known, spare))
    padded = jnp.pad(X, ((0, 0), spare)), jnp.pad(mask, spare)
    fitted, each, extension = landmark_route(*padded, settings, mesh=mesh)
    if basis := extension.basis:
        basis = basis._replace(V=basis.V[:n], tail=None if basis.tail is None else basis.tail[:n])
    each, closest = jax.tree.map(lambda A: A[:n], (each, extension.closest))
    extension = extension._replace(basis=None, mask=mask, closest=closest)
    fitted, each, extension = _placed((fitted, each, extension), mesh)
    return fitted, each, extension._replace(basis=basis)
