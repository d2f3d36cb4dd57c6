"""One step of ADMM, for a sum of penalties g_i(A_i v + b_i).

Each term has a copy J of its argument and a multiplier Y. A step fits the variables v to the
copies by least squares, moves each copy by its prox, and raises each multiplier by what still
separates the copy from the argument. Algorithm 1, `minimise` and the baselines all take this step.
They differ in their least squares, and in how they choose mu.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._penalties.base import Prox

V = TypeVar("V")


class Split(NamedTuple):
    """The constraint that a term's argument equals its copy."""

    J: Array
    Y: Array
    mu: Array

    @property
    def target(self) -> Array:
        """What the least squares fit the argument to, with the weight mu."""
        return self.J - self.Y / self.mu


def at_zero(like: Array, mu: Array) -> Split:
    """Return a split whose copy and multiplier are zero."""
    zero = namespace(like).zeros_like(like)
    return Split(zero, zero, mu)


def prox_argument(split: Split, argument: Array) -> Array:
    """Return what the prox acts on."""
    return argument + split.Y / split.mu


def update_copy(split: Split, argument: Array, prox: Prox) -> Split:
    """J = argmin g(J) + mu / 2 |J - (argument + Y / mu)|^2."""
    return split._replace(J=prox(prox_argument(split, argument), split.mu))


def update_multiplier(split: Split, argument: Array) -> Split:
    """Y += mu (argument - J), which makes Y a subgradient of g at J."""
    return split._replace(Y=split.Y + split.mu * (argument - split.J))


def step(
    least_squares: Callable[[Sequence[Split]], tuple[V, Sequence[Array]]],
    proxes: Sequence[Prox],
    splits: Sequence[Split],
    relaxation: float = 1.0,
) -> tuple[V, Sequence[Array], list[Split]]:
    """Return the new variables, each term's argument at them, and the new splits.

    `least_squares` gives the variables that minimise the sum of mu |argument - target|^2, and their
    arguments. A `relaxation` between 1 and 2 overshoots that fit, which is usually faster.
    """
    variables, arguments = least_squares(splits)
    new = []
    for split, argument, prox in zip(splits, arguments, proxes, strict=True):
        relaxed = argument if relaxation == 1 else split.J + relaxation * (argument - split.J)
        new.append(update_multiplier(update_copy(split, relaxed, prox), relaxed))
    return variables, arguments, new


def with_growing_mu(
    least_squares: Callable[[Sequence[Split]], tuple[V, Sequence[Array]]],
    prox: Prox,
    variables: V,
    split: Split,
    growth: float,
    rounds: int,
) -> tuple[V, Split]:
    """Take a fixed number of steps on one term, so that no sample's result depends on another's."""

    def advance(_: Array, carry: tuple[V, Split]) -> tuple[V, Split]:
        variables, _, (split,) = step(least_squares, [prox], carry[1:])
        return variables, split._replace(mu=split.mu * growth)

    return loops.fori_loop(0, rounds, advance, (variables, split))
