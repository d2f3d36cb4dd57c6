"""The linear map from one variable to one term's argument."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxclar._arrays import draws, loops
from jaxclar._arrays.backend import Array
from jaxclar._arrays.numerics import divide, epsilon, squares, stored_transpose, svd
from jaxclar._tracing.structure import Axes

_LARGEST_MATRIX = 2**23  # entries, unless the variable and the argument are of that order too


@dataclasses.dataclass(frozen=True)
class Map:
    """Any linear map A."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    gain: Array  # the mean eigenvalue of A'A
    is_scaling: bool  # whether A'A is exactly that multiple of the identity


IDENTITY = Map(lambda V: V, lambda R: R, 1.0, True)


@dataclasses.dataclass(frozen=True)
class Product(Map):
    """A map that multiplies a matrix on one side, by U diag(s) W' when that side is the left."""

    variable_axis: int  # which the product mixes
    argument_axis: int  # which that becomes
    U: Array  # it, or W, may have more columns than there are values in s, and so be square
    s: Array
    W: Array  # None once the variable is held in this basis

    @functools.cached_property
    def _scaled(self) -> Array:
        return self.U[:, : len(self.s)] * self.s[None, :]

    def from_basis(self) -> Callable[[Array], Array]:
        """Return the map as a function of W'V."""
        return functools.partial(
            along, self._scaled, start=self.variable_axis, end=self.argument_axis
        )

    def to_basis(self) -> Callable[[Array], Array]:
        """Return the adjoint of that."""
        return functools.partial(
            along, stored_transpose(self._scaled), start=self.argument_axis, end=self.variable_axis
        )

    def in_own_basis(self) -> "Product":
        """Return the map of a variable that is held as W'V."""
        maps = dict(forward=self.from_basis(), adjoint=self.to_basis())
        return dataclasses.replace(self, **maps, gain=jnp.mean(self.s**2), W=None)  # type: ignore[arg-type]


def along(M: Array, V: Array, start: int, end: int | None = None) -> Array:
    """Multiply axis `start` of a matrix or a vector by M. It becomes axis `end`, or stays."""
    V = V if end in (None, start) else V.T
    return M @ V if (start if end is None else end) == 0 else V @ M.T


def mixed_axes(
    axes: Axes, variable: tuple[int, ...], argument: tuple[int, ...]
) -> tuple[int, int] | None:
    """Return the axes of the variable and the argument, if the map is worth being a `Product`."""
    if len(variable) != len(argument) or len(variable) > 2 or axes.count(None) != 1:
        return None
    mixed = axes.index(None)
    image = 0 if len(variable) == 1 else 1 - axes[1 - mixed]  # type: ignore[operator]
    entries = variable[mixed] * max(variable[mixed], argument[image])
    room = max(_LARGEST_MATRIX, 4 * (math.prod(variable) + math.prod(argument)))
    return (mixed, image) if entries <= room else None


def linear_map(function: Callable[[Array], Array], like: Array, axes: Axes) -> Map:
    """Return a linear function of arrays like this one as a `Map`."""

    def forward(V: Array) -> Array:
        return function(loops.alike((like, V))[1])

    transposed = jax.linear_transpose(function, like)
    probe = draws.normal(jnp.ones(like.size, bool), 1).reshape(like.shape).astype(like.dtype)
    gain = divide(squares(forward(probe)), squares(probe))
    return Map(forward, lambda R: transposed(loops.alike((like, R))[1])[0], gain, None not in axes)


def columns_through(
    function: Callable[[Array], Array], columns: Array, like: Array, axis: int, image: int
) -> Array:
    """Return L times the columns, for a function that multiplies an axis by L.

    It takes arrays `like` this one, and so only as many columns at a time as that has.
    """
    (size, count), width = columns.shape, like.size // len(columns)

    def through(block: Array) -> Array:
        found = function(jnp.moveaxis(block, 0, axis).reshape(like.shape))
        return jnp.moveaxis(found, image, 0).reshape(-1, width)

    blocks = jnp.pad(columns, ((0, 0), (0, -count % width))).reshape(size, -1, width)
    found = jax.vmap(through, in_axes=1, out_axes=1)(blocks)
    return found.reshape(len(found), -1)[:, :count]


def as_product(A: Map, like: Array, axis: int, image: int, square: str | None) -> Product:
    """Read off the matrix of a map, and factorise it. `square` names a basis to complete."""
    size = like.shape[axis]
    matrix = columns_through(A.forward, jnp.eye(size, dtype=like.dtype), like, axis, image)
    U, s, W = svd(matrix, full=square == ("U" if len(matrix) > size else "W"))
    s = jnp.where(s <= 4 * epsilon(s) * s[0], 0, s)
    return Product(A.forward, A.adjoint, jnp.sum(s * s) / size, False, axis, image, U, s, W)
