"""JAX's loops, in a form that also passes the checks of a user's `shard_map`.

There the type of a value says along which mesh axes it varies. A carry that starts as a constant
and then meets the data would change its type, so it is marked as varying from the start.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxclar._base.numerics import select

T = TypeVar("T")
_KEPT = "kept"


def _varies(aval: Any) -> frozenset[str]:
    kind = getattr(aval, "manual_axis_type", None)
    return aval.vma if kind is None else kind.varying  # older versions of JAX have only `vma`


def _mark(value: Any, axes: frozenset[str]) -> Any:
    lacking = tuple(axes - _varies(jax.typeof(value)))
    if not lacking:
        return value
    if hasattr(lax, "pcast"):
        return lax.pcast(value, lacking, to="varying")
    return getattr(lax, "pvary")(value, lacking)  # noqa: B009


def aligner(probe: Callable[[], Any]) -> Callable[[T], T]:
    """A function that makes a pytree vary along every axis that some result of `probe` does."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if not manual or not _varies(jax.typeof(lax.axis_index(manual[0]))):  # nothing is checked
        return lambda tree: tree
    axes = frozenset().union(*map(_varies, jax.make_jaxpr(probe)().out_avals))
    return lambda tree: jax.tree.map(lambda value: _mark(value, axes), tree)


def while_loop(going: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`."""
    align: Any = aligner(lambda: (carry, going(carry), body(carry)))
    return lax.while_loop(going, lambda now: align(body(now)), align(carry))


def fori_loop(low: Any, high: Any, body: Callable[[Array, T], T], carry: T) -> T:
    """`lax.fori_loop`, with an index of 32 bits."""
    if not (isinstance(low, int) and isinstance(high, int)):
        low, high = jnp.asarray(low, jnp.int32), jnp.asarray(high, jnp.int32)
    align: Any = aligner(lambda: (carry, low, high, body(jnp.int32(low), carry)))
    return lax.fori_loop(low, high, lambda i, now: align(body(jnp.int32(i), now)), align(carry))


def scan(
    body: Callable[[T, Any], tuple[T, Any]], carry: T, xs: Any = None, length: Any = None
) -> Any:
    """`lax.scan`."""
    align: Any = aligner(lambda: (carry, body(carry, jax.tree.map(lambda a: a[0], xs))))

    def aligned(now: T, x: Any) -> tuple[T, Any]:
        new, y = body(now, x)
        return align(new), y

    return lax.scan(aligned, align(carry), xs, length)


def replace_if(needed: Array, compute: Callable[[], T], value: T) -> T:
    """`compute()` where needed, else `value`.

    Under `vmap`, `lax.cond` runs both branches. This loop of at most one round runs only when
    some member of the batch needs it.
    """
    return while_loop(
        lambda carry: carry[0], lambda _: (jnp.array(False), compute()), (needed, value)
    )[1]


def by_blocks(function: Callable[[Array], T], n: int, size: int) -> T:
    """Gather n rows of results from `function(start)`, which gives `size` of them from there on."""
    if n <= size:
        return function(jnp.int32(0))

    def fill(i: Array, whole: T) -> T:
        start = jnp.minimum(i * size, n - size)  # the last block overlaps the one before it
        put = lambda rows, new: lax.dynamic_update_slice_in_dim(rows, new, start, 0)  # noqa: E731
        return jax.tree.map(put, whole, function(start))

    shapes = jax.eval_shape(function, jnp.int32(0))
    blank = jax.tree.map(lambda one: jnp.zeros((n, *one.shape[1:]), one.dtype), shapes)
    return fori_loop(0, -(-n // size), fill, blank)


def running_total(counts: Array) -> Array:
    """`jnp.cumsum` of integers, by doubling the reach. XLA compiles far fewer kernels for it."""
    place = lax.iota(jnp.int32, len(counts))

    def double(i: Array, totals: Array) -> Array:
        return totals + jnp.where(place >= 1 << i, totals[place - (1 << i)], 0)

    return fori_loop(0, (len(counts) - 1).bit_length(), double, counts)


def block_size(limit: int) -> int:
    """The block with which `checkpointed_while` stores the least: about 2 sqrt(limit) rounds."""
    return max(1, math.isqrt(limit // 4))


def keep(value: Array) -> Array:
    """Mark a value as dearer to compute again than to store."""
    return checkpoint_name(value, _KEPT)


def checkpointed_while(
    going: Callable[[T], Array], body: Callable[[T], T], carry: T, limit: int, size: int
) -> T:
    """A while loop of at most `limit` rounds for reverse mode, which recomputes `size` at a time.

    Blocks of one round store what `keep` marks. Whole blocks are skipped once the loop has ended;
    inside a block a `cond` would store its constants anew for every round.
    """
    align: Any = aligner(lambda: (carry, going(carry), body(carry)))
    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    lean = jax.checkpoint(
        lambda c, _: (select(going(c), body(c), c), None), policy=policy, prevent_cse=False
    )

    def block(carry: T) -> T:
        return align(body(carry) if size == 1 else scan(lean, carry, length=size)[0])

    def maybe_block(carry: T, _: None) -> tuple[T, None]:
        return lax.cond(going(carry), block, lambda c: c, carry), None

    stored = jax.checkpoint(maybe_block, policy=policy if size == 1 else None, prevent_cse=False)
    return scan(stored, align(carry), length=-(-limit // size))[0]
