"""The one kind of object for every term of the objective. `jaxclar.penalties` makes them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.numerics import divide, full_precision, length
from jaxclar._solver.proxes import scalar
from jaxclar._solver.proxes.spectral import spectral_prox
from jaxclar._validation import checks

Prox = Callable[[Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class Definition:
    """What is static about a penalty."""

    # What `function` acts on: "singular values", "entries", "columns" (their lengths), or the whole
    # "matrix". The squared Frobenius norm is all of the first three, and has the kind "squares".
    kind: str
    function: Callable[..., Array] | None  # (s, *parameters); None if only the prox is known
    # The closed form of the prox, as (s, mu, *parameters); for a matrix (A, mu, mask, *parameters).
    closed_form: Callable[..., Array] | None = None
    name: str | None = None  # only a ready-made penalty has one
    degree: int | None = None  # scaling a matrix by c scales the value by c to this power


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Penalty:
    """A function of a matrix, with its prox. A positive number times a penalty is one too.

    It is a pytree whose leaves are its parameters and its weight. So those can be changed, batched
    and differentiated without a new compilation.

    Attributes:
        parameters: the numbers that its function takes after the first.
        weight: its factor, or None for 1.

    >>> from jaxclar import penalties
    >>> half = 0.5 * penalties.l1
    >>> float(half.value(np.array([[3.0, -1.0]]))), half.prox(np.array([[3.0, -1.0]]), 1.0).tolist()
    (2.0, [[2.5, -0.5]])
    """

    __module__ = "jaxclar.penalties"
    __array_ufunc__ = None  # so that NumPy's numbers leave a product to `__rmul__`

    parameters: tuple[Any, ...]
    weight: Any
    _definition: Definition = dataclasses.field(metadata={"static": True})

    @full_precision
    def value(self, A: Array) -> Array:
        """Return the penalty of a matrix. A constraint counts as 0, whether it holds or not.

        Args:
            A: the matrix.
        """
        kind, function, A = self._definition.kind, self._definition.function, checks.matrix("A", A)
        if function is None:
            return np.full((), np.nan, A.dtype)
        if kind == "singular values":
            A = jnp.linalg.svd(A, compute_uv=False)
        elif kind != "matrix":
            A = length(A, axis=0) if kind == "columns" else abs(A)
        return of_each(self, A).sum()

    @full_precision
    def prox(self, A: Array, mu: Array) -> Array:
        """Return the B that minimises the penalty of B plus mu / 2 |B - A|_F^2.

        Args:
            A: the matrix.
            mu: a number above 0.
        """
        A = checks.matrix("A", A)
        return prox(cast(self, A.dtype), A, checks.number("mu", mu, checks.POSITIVE, A.dtype))

    def __mul__(self, factor: Any) -> "Penalty":
        checks.number("the weight of a penalty", factor, checks.POSITIVE, float)
        return dataclasses.replace(self, weight=weighted(self, factor))

    __rmul__ = __mul__

    def __repr__(self) -> str:
        """Return the text that `jaxclar cluster` takes for a ready-made penalty."""

        def show(value: Any) -> str:
            if not checks.is_concrete(value) or np.ndim(value) or not np.isreal(value):
                return "..."
            return np.format_float_positional(np.asarray(value + 0.0).flat[0], trim="-")

        _, function, closed_form, name, _ = vars(self._definition).values()
        name = name or getattr(function or getattr(closed_form, "prox", None), "__name__", "own")
        listed = f"({', '.join(map(show, self.parameters))})" * bool(self.parameters)
        return ("" if self.weight is None else f"{show(self.weight)}*") + name + listed

    def __reduce__(self) -> Any:
        from jaxclar import penalties  # whose names, unlike those of private modules, never change

        if self._definition.name is None:
            return Penalty, (self.parameters, self.weight, self._definition)
        return penalties._rebuild, (self._definition.name, self.parameters, self.weight)


@dataclasses.dataclass(frozen=True)
class _PlainProx:
    """A user's prox(A, mu), in the form of `Definition.closed_form`."""

    prox: Prox

    def __call__(self, A: Array, mu: Array, mask: Array) -> Array:
        return self.prox(A, mu)


def from_prox(function: Prox) -> Penalty:
    """Return a penalty of which only the prox is known."""
    return Penalty((), None, Definition("matrix", None, _PlainProx(function)))


def kind(penalty: Penalty) -> str:
    """Return what the penalty acts on, as `Definition.kind` names it."""
    return penalty._definition.kind


def is_plain(penalty: Penalty | None, name: str) -> bool:
    """Return whether it is this ready-made penalty, with no weight."""
    return penalty is not None and penalty._definition.name == name and penalty.weight is None


def weighted(penalty: Penalty, value: Array) -> Array:
    """Return a value times the penalty's weight."""
    return value if penalty.weight is None else penalty.weight * value


def of_each(penalty: Penalty, values: Array) -> Array:
    """Return the penalty's weighted function of each value."""
    assert penalty._definition.function is not None
    return weighted(penalty, penalty._definition.function(values, *penalty.parameters))


def cast(penalty: Penalty, dtype: Any) -> Penalty:
    """Return the penalty with all its numbers in one precision."""
    return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf, dtype), penalty)


@functools.cache
def _scalar_prox(definition: Definition) -> Callable[..., Array]:
    return definition.closed_form or functools.partial(scalar.shrink, definition.function)


def _arguments(penalty: Penalty, mu: Array) -> tuple[Array, ...]:
    return mu if penalty.weight is None else mu / penalty.weight, *penalty.parameters


def shrink(penalty: Penalty, x: Array, mu: Array) -> Array:
    """Return the prox of the penalty's scalar function, entry by entry."""
    return _scalar_prox(penalty._definition)(x, *_arguments(penalty, mu))


def prox(
    penalty: Penalty, A: Array, mu: Array, mask: Array = None, by_gram: Array = False
) -> Array:
    """Return the prox of a matrix. Only a penalty on Z needs the `mask` of the samples."""
    function, (weight, *parameters) = _scalar_prox(penalty._definition), _arguments(penalty, mu)
    if kind(penalty) == "matrix":
        return function(A, weight, np.ones(A.shape[1], bool) if mask is None else mask, *parameters)
    if kind(penalty) == "singular values":
        return spectral_prox(function, jnp.asarray(A), (weight, *parameters), by_gram)
    if kind(penalty) == "columns":
        lengths = length(A, axis=0)
        lengths = namespace(lengths).where(lengths > 0, lengths, np.finfo(A.dtype).eps ** 0.5)
        return A * divide(shrink(penalty, lengths, mu), lengths)[None, :]
    return shrink(penalty, A, mu)
