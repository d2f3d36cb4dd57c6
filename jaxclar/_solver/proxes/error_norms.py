"""The three error norms and their proxes: equations (13) to (15) of the paper.

Every prox in jaxclar has one signature: prox(A, mu) = argmin_B f(B) + mu / 2 |B - A|_F^2.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.numerics import divide, length


def prox_fro(Q: Array, mu: Array) -> Array:
    """argmin_E |E|_F^2 + mu / 2 |E - Q|_F^2."""
    return Q * (mu / (mu + 2))


def prox_l1(Q: Array, mu: Array) -> Array:
    """argmin_E |E|_1 + mu / 2 |E - Q|_F^2: each entry moves 1 / mu towards zero."""
    xp = namespace(Q, mu)
    return xp.where(abs(Q) <= 1 / mu, 0, Q - xp.sign(Q) / mu)


def _removed_l1(Q: Array, mu: Array) -> Array:
    """Q - `prox_l1`, without the cancellation, and in the precision of Q."""
    limit = (1 / mu).astype(Q.dtype)
    return jnp.where(limit < Q, limit, jnp.where(-limit > Q, -limit, Q))


def prox_l21(Q: Array, mu: Array) -> Array:
    """argmin_E |E|_2,1 + mu / 2 |E - Q|_F^2: each column becomes 1 / mu shorter."""
    lengths = length(Q, axis=0)
    return Q * divide(prox_l1(lengths, mu), lengths)[None, :]


class Norm(NamedTuple):
    """An error norm, and what the solver may assume about it."""

    prox: Callable[[Array, Array], Array]
    value: Callable[[Array], Array]
    degree: int  # scaling E by c scales the value by c to this power
    ignores_rotation: bool  # whether rotating the features leaves the value as it is
    exact_removed: Callable[[Array, Array], Array] | None = None

    def removed(self, Q: Array, mu: Array) -> Array:
        """Q - prox(Q, mu), in the precision of Q."""
        if self.exact_removed is not None:
            return self.exact_removed(Q, mu)
        return Q - self.prox(Q, mu.astype(Q.dtype))


NORMS = {
    "fro": Norm(prox_fro, lambda E: (E * E).sum(), degree=2, ignores_rotation=True),
    "l1": Norm(prox_l1, lambda E: abs(E).sum(), 1, False, exact_removed=_removed_l1),
    "l21": Norm(prox_l21, lambda E: length(E, axis=0).sum(), degree=1, ignores_rotation=True),
}
