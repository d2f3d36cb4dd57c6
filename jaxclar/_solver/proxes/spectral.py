"""The derivative of a function that acts on singular values, finite where they tie or vanish."""

from typing import NamedTuple

from jax import Array


class Slopes(NamedTuple):
    """How U diag(p(s)) V' answers a change of U diag(s) V', in the bases U and V."""

    symmetric: Array  # (p_i - p_j) / (s_i - s_j), and p' where they tie
    skew: Array  # (p_i + p_j) / (s_i + s_j)
    outside: Array  # p_i / s_i, for the part of the change that the thin bases do not span


def spectral_tangent(U: Array, V: Array, slopes: Slopes, dA: Array) -> Array:
    """The change of the function for a change dA of its argument."""
    if U.shape[0] < V.shape[0]:
        return spectral_tangent(V, U, slopes, dA.T).T
    dAV = dA @ V
    C = U.T @ dAV
    inner = (slopes.symmetric * (C + C.T) + slopes.skew * (C - C.T)) / 2
    if U.shape[0] == V.shape[0]:
        return U @ inner @ V.T
    outside = slopes.outside[None, :]
    return (U @ (inner - C * outside) + dAV * outside) @ V.T
