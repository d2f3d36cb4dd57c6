"""Whether x and -x belong together, as on a subspace, or apart, as in two centred blobs.

It matters only for data that are symmetric about the origin. A signed graph of noisy subspaces has
half of each sample's neighbours, and a graph without signs folds two blobs into one.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxclar._base.factors import Basis
from jaxclar._base.numerics import select
from jaxclar._graph.likelihood import share_explained
from jaxclar._rule.candidates import Pool

_SYMMETRIC = 1 / 3  # of the samples; with full symmetry it would be a half


def is_one_sided(basis: Basis, pool: Pool, active: Array) -> Array:
    """Whether few samples point away from their nearest neighbour in the pool's first graph."""
    rows = basis.V * basis.s[None, :]
    is_opposite = jnp.sum(rows * rows[pool.edges.ends[0, 0]], axis=1) < 0
    return jnp.sum(is_opposite & active, dtype="f4") < _SYMMETRIC * active.sum(dtype="f4")


def choose(first: Pool, twins: Pool, *, max_k: int) -> tuple[Pool, Array]:
    """The `first` graphs, and whether a signed graph has a cleaner cut than its twin without signs.

    If so it takes the place of them all, since they join x to -x. If not, the twin takes that of
    the first one, since under noise its many neighbours do better than a few.
    """
    signed, unsigned = lax.map(
        lambda one: share_explained(one.edges.graph(), one.candidates[0], max_k), twins
    )
    with_signs = jax.tree.map(lambda old, new: jnp.broadcast_to(new[0], old.shape), first, twins)
    without = jax.tree.map(lambda old, new: jnp.concatenate([new[1:], old[1:]]), first, twins)
    return select(signed >= unsigned, with_signs, without), signed >= unsigned
