"""The landmark route: cut the graph of a subset, and let the subset label the rest."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxclar._base.data import Data
from jaxclar._base.factors import Basis, decompose, decompose_by_gram, weighted_squares
from jaxclar._base.numerics import divide, unit_rows
from jaxclar._clustering import pipeline
from jaxclar._clustering.pipeline import Fitted, PerSample
from jaxclar._graph import blocks
from jaxclar._graph.kmeans import centroids, members
from jaxclar._rule import sources
from jaxclar._runtime import progress
from jaxclar._runtime.compilation import compiled
from jaxclar._runtime.flow import each
from jaxclar._solver.diagonal import run_scalars
from jaxclar._stages import representation, voting
from jaxclar._stages.samples import Samples, subset
from jaxclar._stages.settings import Settings
from jaxclar._stages.voting import Votes

AnyMesh = AbstractMesh | Mesh | None

_PART = 2**16  # samples that are sorted into cells, and vote, at a time
_FEW_VOTERS = 4096  # all of whom are asked


class Beyond(NamedTuple):
    """What the route knows of the samples beyond the landmarks."""

    landmarks: Array
    lam: Array  # for the whole problem
    basis: Basis | None  # of all the samples, on the diagonal route
    mask: Array
    closest: Array | None  # each sample's closest landmark, if k was chosen

    @property
    def keeps_padding(self) -> bool:
        return True


@compiled
def _whole_basis(X: Array, mask: Array) -> Basis:
    return decompose(X, mask) if X.shape[1] <= 2 * len(X) else decompose_by_gram(X)


@compiled
def _draw(everyone: Samples, settings: Settings) -> Array:
    """Indices drawn without replacement, half by leverage and half evenly, in ascending order.

    Each subspace holds about its dimension of the leverage, however few its samples. With a robust
    norm the draw is even, since gross errors would attract the leverage.
    """
    basis, mask = everyone.basis, everyone.mask
    if basis is None:
        leverage = jnp.zeros(len(mask))
    elif settings.choose_lam:  # lam is still unknown, so the leading directions stand in for Z
        leading = jnp.arange(len(basis.s)) < 6 * settings.k
        leverage = weighted_squares(basis.V, leading.astype(basis.s.dtype))
    else:
        run = run_scalars(
            basis.t, everyone.count, settings.numbers, everyone.status, settings.options
        )
        leverage = weighted_squares(basis.V, jnp.abs(run[1].state.Z[:-1]))
    chance = (divide(leverage, leverage.mean(where=mask)) + 1).astype(jnp.float32)
    key = jax.random.fold_in(settings.key, 1)
    clocks = jax.random.exponential(key, mask.shape, jnp.float32)[jnp.cumsum(mask) - 1]
    return jnp.sort(
        lax.top_k(jnp.where(mask, -clocks / chance, -jnp.inf), settings.landmarks or 0)[1]
    )


@compiled
def _take(
    everyone: Samples, index: Array, lam: Array, *, unit: bool
) -> tuple[Samples, Array, Array]:
    """The landmarks; their lam, since the error grows with the samples; and the factor on it."""
    few = subset(everyone, index, unit=unit)
    stand_for = everyone.count.astype(lam.dtype) / jnp.maximum(few.count, 1).astype(lam.dtype)
    return few, lam * stand_for, stand_for


@compiled
def _robust_codes(X: Array, fitted: Fitted, *, norm: Any) -> tuple[Array, Array | None]:
    solved = fitted.representation
    coder = voting.robust_coder(fitted.samples.X, solved.K, solved.numbers.lam, norm)  # type: ignore[arg-type]
    return voting.encode(coder, X, norm)


@compiled
def _electorate(
    codes: Array, index: Array, fitted: Fitted, *, max_k: int, approximate: bool
) -> tuple[Array, Array, Array, blocks.Cells | None]:
    """What turns a row of `codes` into a code; the voters' codes and ballots; and their cells."""
    solved, active = fitted.representation, fitted.samples.active
    is_linear = not isinstance(solved.Z, Array)
    gain = jnp.sqrt(solved.K.values) if is_linear else jnp.ones(codes.shape[1], codes.dtype)
    voters = unit_rows(codes[index] * gain[None, :])
    ballots = members(jnp.where(active, fitted.labels, -1), max_k, voters.dtype).T
    cells = blocks.make_cells(jnp.where(active[:, None], voters, 0)) if approximate else None
    return gain, voters, ballots, cells


@functools.partial(compiled, optimise="loops")
def _vote_part(start: Array, codes: Array, electorate: Any, *, size: int, closest: bool) -> Votes:
    gain, voters, ballots, cells = electorate
    return voting.vote(
        lax.dynamic_slice_in_dim(codes, start, size) * gain[None, :],
        voters,
        ballots,
        cells,
        closest,
    )


@compiled
def _end_to_end(parts: Votes, *, n: int) -> Votes:
    """The last part ends with the last sample, and so overlaps the one before it."""
    return jax.tree.map(lambda A: jnp.append(A[:-1], A[-1, A.size - n :]), parts)


def _vote(closest: bool, codes: Array, electorate: Any) -> Votes:
    n = len(codes)
    count = -(-n // _PART)
    size = -(-n // count)
    starts = np.minimum(np.arange(count, dtype=np.int32) * size, n - size)
    part = functools.partial(
        _vote_part, codes=codes, electorate=electorate, size=size, closest=closest
    )
    return _end_to_end(each("labelling the other samples", part, starts), n=n)


@compiled
def _describe(
    fitted: Fitted,
    sure: Array,
    votes: Votes,
    everyone: Samples,
    errors: Any,
    index: Array,
    *,
    max_k: int,
) -> PerSample:
    solved, mask, basis = fitted.representation, everyone.mask, everyone.basis
    if basis is None:
        scores = divide(errors, everyone.lengths)
    else:
        scores = representation.outlier_scores(solved, basis, everyone.lengths)
    labels = jnp.where(mask, votes.labels.at[index].set(fitted.labels), -1)
    # A sample is as sure as its cluster's landmarks are, times its share of their votes.
    typical = centroids(sure[:, None], fitted.labels, max_k)[:, 0]
    sure = (typical[labels] * votes.share.astype(sure.dtype)).at[index].set(sure)
    return pipeline.unless_failed(
        PerSample(labels, scores, jnp.where(mask, sure, 0)), solved.status
    )


def _placed(tree: Any, mesh: AnyMesh, *spec: Any) -> Any:
    if mesh is None:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(*spec)))


def landmark_route(
    X: Data, mask: Array, settings: Settings, mesh: AnyMesh = None
) -> tuple[Fitted, PerSample, Beyond]:
    """With a `mesh`, the compiler divides the products by the data, and each device votes alone."""
    axes, unit = () if mesh is None else tuple(mesh.axis_names), settings.choose_lam
    progress.show("finding the basis")
    X = _placed(X, mesh, None, axes)
    everyone = pipeline.prepared(X, mask, affine=settings.affine, unit=unit, find_copies=False)
    if settings.options.is_diagonal:  # the Frobenius norm sees all the samples through one SVD
        basis = sources.basis_of(everyone.X, settings) if unit else _whole_basis(everyone.X, mask)
        everyone = everyone._replace(basis=basis)

    progress.show("drawing landmarks", after=everyone)
    index = _draw(everyone._replace(X=None), settings)  # type: ignore[arg-type]
    few, lam, stand_for = _placed(_take(everyone, index, settings.numbers.lam, unit=unit), mesh)
    few = few if few.basis is not None else pipeline.with_basis(few, settings)
    fitted = pipeline.label(few, settings.replace(numbers=settings.numbers._replace(lam=lam)))
    sure = pipeline.confidence(fitted, settings) if fitted.confidence is None else fitted.confidence

    if everyone.basis is None:
        codes, errors = _robust_codes(everyone.X, fitted, norm=settings.options.norm)
    else:
        codes, errors = everyone.basis.V, None
    everyone = everyone._replace(X=None)  # type: ignore[arg-type]  # which frees a copy of the data
    approximate = unit and len(index) > _FEW_VOTERS
    electorate = _electorate(codes, index, fitted, max_k=settings.max_k, approximate=approximate)
    vote = functools.partial(_vote, settings.choose_k)
    if mesh is not None:
        split, whole = PartitionSpec(axes), PartitionSpec()
        vote = jax.shard_map(
            vote, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
        )
    votes = vote(codes, electorate)

    described = _describe(fitted, sure, votes, everyone, errors, index, max_k=settings.max_k)
    lam = _quotient(fitted.representation.numbers.lam, stand_for) if unit else settings.numbers.lam
    closest = votes.closest if settings.choose_k else None
    return fitted, described, Beyond(index, lam, everyone.basis, mask, closest)


_quotient = compiled(lambda a, b: a / b)


@functools.partial(compiled, optimise="fully")
def sharded_route(
    X: Array, mask: Array, settings: Settings, *, mesh: AbstractMesh | Mesh
) -> tuple[Fitted, PerSample, Beyond]:
    """The landmark route as one program over all the devices of a mesh."""
    inside, n = jax.sharding.get_abstract_mesh(), X.shape[1]
    mesh = mesh if inside.empty else inside  # there its axes have become automatic
    spare = (0, -n % mesh.size)
    fitted, described, beyond = landmark_route(
        jnp.pad(X, ((0, 0), spare)), jnp.pad(mask, spare), settings, mesh
    )
    described, closest = jax.tree.map(lambda A: A[:n], (described, beyond.closest))
    basis = beyond.basis and beyond.basis._replace(
        V=beyond.basis.V[:n], tail=jax.tree.map(lambda A: A[:n], beyond.basis.tail)
    )
    fitted, described, beyond = _placed(
        (fitted, described, beyond._replace(basis=None, mask=mask, closest=closest)), mesh
    )
    return fitted, described, beyond._replace(basis=basis)
