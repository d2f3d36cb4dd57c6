"""The proxes that have closed forms, among them equations (13) to (15) of the paper.

Each is argmin_b f(b) + mu / 2 (b - x)^2. The first few act entry by entry, on the entries of a
matrix, the lengths of its columns or its singular values. The last few act on a whole Z.
"""

import jax.numpy as jnp
import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.numerics import divide
from jaxclar._solver.proxes import logdet, scalar


def square(x: Array, mu: Array) -> Array:
    """Return the prox of b^2."""
    return x * (mu / (mu + 2))


def soft_threshold(x: Array, mu: Array) -> Array:
    """Return the prox of |b|, which moves x by 1 / mu towards zero."""
    xp = namespace(x, mu)
    return xp.where(abs(x) <= 1 / mu, 0, x - xp.sign(x) / mu)


def huber(x: Array, mu: Array, delta: Array) -> Array:
    """Return the prox of Huber's loss."""
    xp = namespace(x, mu, delta)
    return xp.where(
        abs(x) <= delta * (1 + 1 / mu), x * (mu / (mu + 1)), x - xp.sign(x) * delta / mu
    )


def firm_threshold(x: Array, mu: Array, c: Array) -> Array:
    """Return the prox of MCP. Where that is not convex enough, it is a hard threshold."""
    xp, is_convex = namespace(x, mu, c), mu * c > 1
    inner = soft_threshold(x, mu) * xp.where(is_convex, divide(mu * c, mu * c - 1), 0)
    return xp.where(abs(x) > xp.where(is_convex, c, (c / mu) ** 0.5), x, inner)


def log_of_square(s: Array, c: Array = 1.0) -> Array:
    """Return log(1 + (s / c)^2), which is LogDet's function and Cauchy's."""
    return namespace(s, c).log1p((s / c) ** 2)


def cubic_root(x: Array, mu: Array, c: Array = 1.0) -> Array:
    """Return the prox of `log_of_square`: the root of the paper's cubic, if it has only one."""
    a, weight = jnp.asarray(x / c), jnp.asarray(mu * c * c)
    return c * loops.branch(
        weight > 0.25,
        lambda: logdet.shrink(a, jnp.maximum(weight, 0.25)),
        lambda: scalar.shrink(log_of_square, a, weight),
    )


def zero_diagonal(Z: Array, mu: Array, mask: Array) -> Array:
    """Return Z without its diagonal."""
    return jnp.where(jnp.eye(len(Z), Z.shape[1], dtype=bool), 0, Z)


def nonnegative(Z: Array, mu: Array, mask: Array) -> Array:
    """Return Z without its negative entries."""
    return jnp.where(Z > 0, Z, 0)


def sum_to_one(Z: Array, mu: Array, mask: Array) -> Array:
    """Return the nearest matrix whose columns sum to 1, with the padding left out."""
    rows = mask if len(mask) == len(Z) else np.ones(len(Z), bool)
    excess = (rows.astype(Z.dtype) @ Z - 1) * mask
    return Z - jnp.outer(rows, divide(excess, rows.sum(dtype=Z.dtype)))


def padded_like(L: Array, Z: Array) -> Array:
    """Return a Laplacian with rows and columns of zeros for the padding of Z."""
    return jnp.pad(L, (0, Z.shape[1] - len(L)))


def smooth_on_graph(Z: Array, mu: Array, mask: Array, L: Array) -> Array:
    """Return the prox of tr(Z L Z'), which is Z (I + 2 L / mu)^-1."""
    L = padded_like(L, Z) * jnp.outer(mask, mask)
    return jnp.linalg.solve(jnp.eye(len(L), dtype=Z.dtype) + 2 / mu * L, Z.T).T
