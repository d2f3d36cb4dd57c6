"""The landmark route: cut the graph of a subset, and let the subset label the rest.

Each function works on one device's share of the samples. `axis` names the mesh axes that the
shares lie along, or is None when one device holds them all.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, PartitionSpec

from jaxclar._auto.choice import assess
from jaxclar._auto.search import search, stacked
from jaxclar._base import checks
from jaxclar._base.factors import Basis, decompose
from jaxclar._base.numerics import divide, epsilon, root, svd
from jaxclar._clustering.result import Clustering, Model, Verdicts, conclude
from jaxclar._graph.kmeans import centroids
from jaxclar._landmarks.extension import extend, linear_coder, make_extension, robust_coder
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.diagonal import run_scalars
from jaxclar._stages.plan import Plan, Request
from jaxclar._stages.samples import affine_height, collect, transform

Axes = tuple[str, ...] | None


def _joined(share: Array, axis: Axes) -> Array:
    return share if axis is None else lax.all_gather(share, axis, tiled=True)


def _take_rows(share: Array, index: Array, axis: Axes) -> Array:
    """Rows of the whole array, on every device."""
    if axis is None:
        return share[index]
    local = index - lax.axis_index(axis) * len(share)
    here = (local >= 0) & (local < len(share))
    return lax.psum(jnp.where(here[:, None], share[jnp.where(here, local, 0)], 0), axis)


def _gram(Y: Array, axis: Axes) -> Array:
    return Y @ Y.T if axis is None else lax.psum(Y @ Y.T, axis)


def _whole_basis(X: Array, mask: Array, axis: Axes) -> Basis:
    """The SVD of all the samples from products and m x m factors, with V for this share alone.

    A Gram matrix loses half of the digits. That of the data whitened by it wins them back.
    """
    if axis is None and X.shape[1] <= 2 * len(X):
        return decompose(X, mask)
    t, Q = jnp.linalg.eigh(_gram(X, axis))
    rough = root(jnp.maximum(t, epsilon(t) * t[-1]))[None, :]
    t, P = jnp.linalg.eigh(_gram((Q * divide(1.0, rough)).T @ X, axis))
    U, s, _ = svd((Q * rough) @ (P * root(t)[None, :]))
    return Basis(
        U, s, X.T @ (U * divide(1.0, jnp.where(s > 16 * epsilon(s) * s[0], s, 0))[None, :])
    )


def _leverage(basis: Basis, n: Array, request: Request, status: Array, plan: Plan) -> Array:
    """The diagonal of Z. Each subspace holds about its dimension of it, however few its samples."""
    if plan.choose_lam:  # lam is still unknown, so the leading directions stand in for Z
        V = basis.V[:, : 6 * plan.max_k]
        return V**2 @ (jnp.arange(V.shape[1]) < 6 * request.k).astype(V.dtype)
    z = run_scalars(basis.t, n, request.numbers, status, plan.options)[1].state.Z
    return basis.V**2 @ jnp.abs(z[:-1])


def _draw(key: Array, weights: Array, mask: Array, count: int) -> Array:
    """Indices drawn without replacement, half by weight and half evenly, in ascending order."""
    chance = (divide(weights, weights.mean(where=mask)) + 1).astype(jnp.float32)
    clocks = jax.random.exponential(key, mask.shape, jnp.float32)[jnp.cumsum(mask) - 1]
    return jnp.sort(lax.top_k(jnp.where(mask, -clocks / chance, -jnp.inf), count)[1])


def _on_share(
    plan: Plan, axis: Axes, X: Array, mask: Array, request: Request, status: Array
) -> tuple[tuple[Model, Verdicts, Array, Array], Array | None]:
    """The model, the verdicts, lam and the landmarks; and apart, this share's rows of V."""
    everyone, numbers, frame = _joined(mask, axis), request.numbers, plan.frame
    n = everyone.sum(dtype=jnp.int32)
    totals = (_joined(part[None], axis).sum() for part in affine_height(X, mask, frame))
    height = jnp.exp(divide(*totals))
    X, sizes = transform(X, mask, height, frame.affine, frame.unit)

    # The Frobenius norm sees all the samples through one SVD. The others see only the landmarks,
    # drawn evenly because gross errors would attract the leverage.
    whole = _whole_basis(X, mask, axis) if plan.diagonal else None
    weights = jnp.zeros(len(mask)) if whole is None else _leverage(whole, n, request, status, plan)
    key = jax.random.fold_in(request.key, 1)
    index = _draw(key, _joined(weights, axis), everyone, plan.landmarks or 0)
    subset = _take_rows(X.T, index, axis).T, _joined(sizes, axis)[index], everyone[index]
    samples = collect(*subset, height, status, request.k if whole is None else None, frame)
    if whole is not None:
        samples = samples._replace(basis=whole._replace(V=_take_rows(whole.V, index, axis)), n=n)
    # The error term grows with the number of samples and the rank does not.
    stand_for = n.astype(X.dtype) / jnp.maximum(samples.n, 1).astype(X.dtype)
    scaled = request._replace(numbers=numbers._replace(lam=numbers.lam * stand_for))
    found = search(samples, scaled, plan)

    choice, solved = found.choice, found.representation
    voters = jnp.where(samples.active, choice.labels, -1)
    coder = (
        robust_coder(samples.X, solved.K, solved.lam, plan.options.norm)
        if whole is None
        else linear_coder(whole.U, whole.s, solved.K.values, solved.E)
    )
    extension = make_extension(coder, samples.X, voters, plan.max_k, plan.options.norm)
    labels, scores, shares = (_joined(a, axis) for a in extend(extension, X, plan.options.norm))
    labels = jnp.where(everyone, labels.at[index].set(choice.labels), -1)
    sure = choice.confidence
    if sure is None:
        sure = assess(stacked(solved.K), choice.labels, choice.k, plan.cutting)
    # A sample is as sure as its cluster's landmarks are, times its share of their votes.
    typical = centroids(sure[:, None], choice.labels, plan.max_k)[:, 0]
    sure = jnp.where(everyone, (typical[labels] * shares.astype(sure.dtype)).at[index].set(sure), 0)
    each = Verdicts(labels, scores, sure).unless(solved.status)
    lam = solved.lam / stand_for if plan.choose_lam else numbers.lam
    return (Model(samples, found), each, lam, index), None if whole is None else whole.V


@compiled("plan", "mesh", loops="long")
def landmark_route(
    X: Array, mask: Array, request: Request, plan: Plan, mesh: AbstractMesh | Mesh | None
) -> Clustering:
    """Cluster checked data, on one device or split over a mesh."""
    X, status = checks.screen(lax.stop_gradient(X), mask)
    request, n = request._replace(numbers=lax.stop_gradient(request.numbers)), X.shape[1]
    if mesh is None:
        (model, each, lam, index), V = _on_share(plan, None, X, mask, request, status)
    else:
        inside, axes = jax.sharding.get_abstract_mesh(), tuple(mesh.axis_names)
        spare, split, whole = -n % mesh.size, PartitionSpec(axes), PartitionSpec()
        (model, each, lam, index), V = jax.shard_map(
            functools.partial(_on_share, plan, axes),
            mesh=mesh if inside.empty else inside,  # there its axes have become automatic
            in_specs=(PartitionSpec(None, axes), split, whole, whole),
            out_specs=(whole, split),
            check_vma=False,
        )(jnp.pad(X, ((0, 0), (0, spare))), jnp.pad(mask, (0, spare)), request, status)
    model = model._replace(whole=None if V is None else (V[:n], mask))
    return dataclasses.replace(conclude(model, each, plan, X.shape, index), lam=lam)  # type: ignore[arg-type]
