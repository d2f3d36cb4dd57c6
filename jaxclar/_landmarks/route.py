"""The landmark route: cut the graph of a subset, and let the subset label the rest.

Each function works on one device's share of the samples. `axis` names the mesh axis that the
shares lie along, or is None when one device holds them all.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxclar._auto.search import partition
from jaxclar._base.factors import Basis, decompose
from jaxclar._base.numerics import divide, epsilon, root, svd
from jaxclar._clustering.result import Clustering, Model, conclude
from jaxclar._landmarks.extension import extend, make_extension
from jaxclar._runtime.devices import AXIS
from jaxclar._solver.diagonal import run_scalars
from jaxclar._solver.solution import Numbers
from jaxclar._stages.plan import Plan
from jaxclar._stages.representation import Samples, affine_height, prepare


def _joined(share: Array, axis: str | None) -> Array:
    return share if axis is None else lax.all_gather(share, axis, tiled=True)


def _take_rows(share: Array, index: Array, axis: str | None) -> Array:
    """Rows of the whole array, on every device."""
    if axis is None:
        return share[index]
    local = index - lax.axis_index(axis) * len(share)
    here = (local >= 0) & (local < len(share))
    return lax.psum(jnp.where(here[:, None], share[jnp.where(here, local, 0)], 0), axis)


def _gram(Y: Array, axis: str | None) -> Array:
    return Y @ Y.T if axis is None else lax.psum(Y @ Y.T, axis)


def _whole_basis(X: Array, mask: Array, axis: str | None) -> Basis:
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


def _leverage(basis: Basis, n: Array, numbers: Numbers, status: Array, plan: Plan) -> Array:
    """The diagonal of Z. Each subspace holds about its dimension of it, however few its samples."""
    if plan.choose_lam:  # lam is still unknown, so the leading directions stand in for Z
        return jnp.sum(basis.V[:, : 6 * plan.max_k] ** 2, axis=1)
    z = run_scalars(basis.t, n, numbers, status, plan.options)[1].state.Z
    return basis.V**2 @ jnp.abs(z[:-1])


def _draw(key: Array, weights: Array, mask: Array, count: int) -> Array:
    """Indices drawn without replacement, half by weight and half evenly, in ascending order."""
    chance = (divide(weights, weights.mean(where=mask)) + 1).astype(jnp.float32)
    clocks = jax.random.exponential(key, mask.shape, jnp.float32)[jnp.cumsum(mask) - 1]
    return jnp.sort(lax.top_k(jnp.where(mask, -clocks / chance, -jnp.inf), count)[1])


def _on_share(
    plan: Plan, axis: str | None, X: Array, mask: Array, rest: tuple[Array, Array, Numbers, Array]
) -> tuple[Clustering, Array | None]:
    """The clustering, and apart from it this share's rows of V."""
    k, key, numbers, status = rest
    everyone = _joined(mask, axis)
    n = everyone.sum()
    height = affine_height(_joined(jnp.sum(X * X)[None], axis).sum(), n, plan)
    X = prepare(X, mask, height, plan.affine, plan.choose_lam)

    # The Frobenius norm sees all the samples through one SVD. The others see only the landmarks,
    # drawn evenly because gross errors would attract the leverage.
    whole = _whole_basis(X, mask, axis) if plan.diagonal else None
    weights = jnp.zeros(len(mask)) if whole is None else _leverage(whole, n, numbers, status, plan)
    index = _draw(jax.random.fold_in(key, 1), _joined(weights, axis), everyone, plan.landmarks or 0)
    subset, real = _take_rows(X.T, index, axis).T, everyone[index]
    if whole is None:
        samples = Samples(subset, real, decompose(subset, real), real.sum())
    else:
        samples = Samples(subset, real, whole._replace(V=_take_rows(whole.V, index, axis)), n)
    # The error term grows with the number of samples and the rank does not.
    stand_for = n.astype(X.dtype) / jnp.maximum(samples.n, 1).astype(X.dtype)
    found = partition(samples, k, key, numbers._replace(lam=numbers.lam * stand_for), status, plan)

    labels, scores = extend(make_extension(samples, found, plan), X, plan.options.norm)
    labels = jnp.where(everyone, _joined(labels, axis).at[index].set(found.labels), -1)
    lam = found.representation.lam / stand_for if plan.choose_lam else numbers.lam
    result = conclude(
        Model(samples, found, height), plan, labels, _joined(scores, axis), lam, index
    )
    return result, None if whole is None else whole.V


def landmark_route(
    X: Array,
    mask: Array,
    rest: tuple[Array, Array, Numbers, Array],
    plan: Plan,
    mesh: Mesh | None,
) -> Clustering:
    """Cluster screened data; `rest` is k, the key, the numbers and the status."""
    n = X.shape[1]
    if mesh is None:
        result, V = _on_share(plan, None, X, mask, rest)
    else:
        spare, split, whole = -n % mesh.size, PartitionSpec(AXIS), PartitionSpec()
        result, V = jax.shard_map(
            functools.partial(_on_share, plan, AXIS),
            mesh=mesh,
            in_specs=(PartitionSpec(None, AXIS), split, whole),
            out_specs=(whole, split),
            check_vma=False,
        )(jnp.pad(X, ((0, 0), (0, spare))), jnp.pad(mask, (0, spare)), rest)
    model = result._model._replace(whole=None if V is None else (V[:n], mask))
    labels, scores = result.labels[:n], result.outlier_score[:n]
    return conclude(model, plan, labels, scores, result.lam, result.landmarks)
