"""Loops and branches: Python's over the arrays of NumPy, and JAX's over its own.

JAX's also pass the checks of a user's `shard_map`. There the type of a value says along which mesh
axes it varies. A carry that starts as a constant and then meets the data would change its type, so
it is marked as varying from the start.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jaxclar._arrays.backend import Array, is_jax, namespace
from jaxclar._arrays.numerics import select

T = TypeVar("T")
_KEPT = "kept"
_update = functools.partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)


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


def _aligner(probe: Callable[[], Any]) -> Callable[[T], T]:
    """Return a function that makes a pytree vary along every axis that a result of `probe` does."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    if not manual or not _varies(jax.typeof(lax.axis_index(manual[0]))):  # nothing is checked
        return lambda tree: tree
    axes = frozenset().union(*map(_varies, jax.make_jaxpr(probe)().out_avals))
    return lambda tree: jax.tree.map(lambda value: _mark(value, axes), tree)


def alike(tree: T) -> T:
    """Return a pytree whose arrays all vary along the same axes of a `shard_map`."""
    return _aligner(lambda: tree)(tree)


def while_loop(going: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    """Return the carry once `going` is false of it."""
    if not is_jax(carry):
        while going(carry):
            carry = body(carry)
        return carry
    align: Any = _aligner(lambda: (carry, going(carry), body(carry)))
    return lax.while_loop(going, lambda now: align(body(now)), align(carry))


def fori_loop(low: Any, high: Any, body: Callable[[Array, T], T], carry: T) -> T:
    """Return the carry after `body(i, carry)` for each i from `low` up to `high`."""
    if not is_jax(low, high, carry):
        for i in range(low, high):
            carry = body(i, carry)
        return carry
    if not (isinstance(low, int) and isinstance(high, int)):
        low, high = jnp.asarray(low, jnp.int32), jnp.asarray(high, jnp.int32)
    align: Any = _aligner(lambda: (carry, low, high, body(jnp.int32(low), carry)))
    return lax.fori_loop(low, high, lambda i, now: align(body(jnp.int32(i), now)), align(carry))


def _scan(body: Callable[[T], T], carry: T, length: int) -> T:
    align: Any = _aligner(lambda: (carry, body(carry)))
    return lax.scan(lambda now, _: (align(body(now)), None), align(carry), length=length)[0]


def each(function: Callable[[Any], T], stack: Any) -> T:
    """Return the stacked results of a function for each item along the first axis of a pytree."""
    if is_jax(stack):
        return lax.map(function, stack)
    size = len(jax.tree.leaves(stack)[0])
    results = [function(jax.tree.map(lambda A, i=i: A[i], stack)) for i in range(size)]
    return jax.tree.map(lambda *parts: namespace(parts).stack(parts), *results)


def replace_if(needed: Array, compute: Callable[[], T], value: T) -> T:
    """Return `compute()` where it is needed, and else `value`.

    Under `vmap`, `lax.cond` runs both branches. This loop of at most one round runs only when
    some member of the batch needs it.
    """
    if not is_jax(needed):
        return compute() if needed else value
    first = needed, value
    return while_loop(lambda carry: carry[0], lambda _: (jnp.array(False), compute()), first)[1]


def branch(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Return the result of one of two functions."""
    if not is_jax(condition):
        return if_true() if condition else if_false()
    align: Any = _aligner(lambda: (condition, if_true(), if_false()))
    return lax.cond(condition, lambda: align(if_true()), lambda: align(if_false()))


def by_blocks(
    function: Callable[[Any], T], whole: Any, size: int, axis: int = 0, run: Any = map
) -> T:
    """Apply a function to `size` samples of a pytree at a time, and join the rows that it gives.

    The samples lie along `axis` of the pytree's arrays. On NumPy, `run` maps over the blocks.
    """
    n = jax.tree.leaves(whole)[0].shape[axis]
    if n <= size:
        return function(whole)
    if not is_jax(whole):
        spans = [(slice(None),) * axis + (slice(i, i + size),) for i in range(0, n, size)]
        results = run(function, [jax.tree.map(lambda A, at=at: A[at], whole) for at in spans])
        return jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *results)

    @jax.jit
    def block(start: Array) -> T:
        some = jax.tree.map(lambda A: lax.dynamic_slice_in_dim(A, start, size, axis), whole)
        return function(some)

    def fill(i: Array, done: T) -> T:
        start = jnp.minimum(i * size, n - size)  # the last block overlaps the one before it
        return jax.tree.map(lambda rows, new: _update(rows, new, start), done, block(start))

    shapes = jax.eval_shape(block, jnp.int32(0))
    blank = jax.tree.map(lambda one: jnp.zeros((n, *one.shape[1:]), one.dtype), shapes)
    return fori_loop(0, -(-n // size), fill, blank)


def block_size(limit: int) -> int:
    """Return the block with which `checkpointed_while` stores least: about 2 sqrt(limit) rounds."""
    return max(1, math.isqrt(limit // 4))


def keep(value: Array) -> Array:
    """Mark a value as dearer to compute again than to store."""
    return checkpoint_name(value, _KEPT)


def checkpointed_while(
    going: Callable[[T], Array], body: Callable[[T], T], carry: T, limit: int, size: int
) -> T:
    """Run at most `limit` rounds so that reverse mode can recompute them, `size` at a time.

    Blocks of one round store what `keep` marks. Whole blocks are skipped once the loop has ended;
    inside a block a `cond` would store its constants anew for every round.
    """
    align: Any = _aligner(lambda: (carry, going(carry), body(carry)))
    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    remat = functools.partial(jax.checkpoint, prevent_cse=False)
    lean = remat(lambda c: select(going(c), body(c), c), policy=policy)

    def block(carry: T) -> T:
        return align(body(carry) if size == 1 else _scan(lean, carry, size))

    def maybe_block(carry: T) -> T:
        return lax.cond(going(carry), block, lambda c: c, carry)

    stored = remat(maybe_block, policy=policy if size == 1 else None)
    return _scan(stored, align(carry), -(-limit // size))
