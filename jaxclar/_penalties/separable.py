"""Penalties that sum a function over the entries, the columns' lengths or the singular values."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.numerics import divide, epsilon, length
from jaxclar._penalties.base import Leeway, Penalty
from jaxclar._penalties.proxes import scalar
from jaxclar._penalties.proxes.spectral import spectral_prox


class Separable(Penalty):
    """A sum of f(s, *parameters) over some sizes s of a matrix.

    A ready-made subclass defines `_function`, and `_closed_form` if its prox has one.
    """

    _sizes_are = ""

    def _function(self, s: Array, *parameters: Array) -> Array:
        return self._own(s, *parameters)

    def _closed_form(self, x: Array, mu: Array, *parameters: Array) -> Array:
        """Return the prox of f(|x|), entry by entry."""
        if self._own is not None and self._own.is_linear:
            one = jnp.ones_like(x)
            slope = self._own(one, *parameters) - self._own(0 * one, *parameters)
            return jnp.where(
                slope < 0, jnp.nan, jnp.where(abs(x) * mu <= slope, 0, x - jnp.sign(x) * slope / mu)
            )
        return scalar.shrink(self._own or type(self)._function, x, mu, *parameters)

    def _shape_of_sizes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        raise NotImplementedError

    def _parameters_like(self, s: Array) -> tuple[Array, ...]:
        return tuple(jnp.broadcast_to(p, s.shape) if np.ndim(p) else p for p in self.parameters)

    def _of_each(self, s: Array) -> Array:
        return self._weighted(self._function(s, *self._parameters_like(s)))

    def _shrink(self, x: Array, mu: Array) -> Array:
        return self._closed_form(x, self._over_weight(mu), *self._parameters_like(x))

    def _shrink_lengths(self, A: Array, mu: Array, axis: Any) -> Array:
        """Return A with the prox applied to its lengths along an axis."""
        lengths = length(A, axis)
        lengths = namespace(lengths).where(lengths > 0, lengths, epsilon(A) ** 0.5)
        shrunk = self._closed_form(lengths, mu, *self._parameters_like(lengths))
        return A * namespace(A, shrunk).expand_dims(divide(shrunk, lengths), axis)

    def _for(self, shape: tuple[int, ...], dtype: Any) -> Penalty:
        sizes = self._shape_of_sizes(shape)
        for given in map(np.shape, self.parameters):
            pairs = zip(reversed(given), reversed(sizes), strict=False)
            if len(given) > len(sizes) or any(a not in (1, b) for a, b in pairs):
                raise ValueError(
                    f"{self} has a parameter of shape {given}, but the {self._sizes_are} of its "
                    f"argument have the shape {sizes}"
                )
        return self

    def _of_complex(self) -> Penalty:
        return OfComplex((self,))

    @property
    def _jumps(self) -> bool:
        return self._own is not None and self._own.jumps

    @property
    def _is_convex(self) -> bool:  # type: ignore[override]
        by_position = self._ignores_right_rotation and not self._may_pad
        return self._own is not None and self._own.is_convex and not by_position


class Entrywise(Separable):
    """A sum over the absolute values of the entries."""

    _sizes_are, _is_entrywise = "entries", True

    def _shape_of_sizes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def _unweighted_value(self, A: Array) -> Array:
        return self._function(abs(A), *self._parameters_like(A)).sum()

    def _unweighted_prox(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        return self._closed_form(A, mu, *self._parameters_like(A))


class Columnwise(Separable):
    """A sum over the lengths of the columns. A vector is one column."""

    _sizes_are, _is_columnwise, _ignores_left_rotation = "columns", True, True

    def _shape_of_sizes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        if not shape:
            raise ValueError(f"{self} acts on columns, but its argument is one number")
        return shape[:-2] + shape[1:][-1:]

    def _unweighted_value(self, A: Array) -> Array:
        lengths = length(A, max(A.ndim - 2, 0))
        return self._function(lengths, *self._parameters_like(lengths)).sum()

    def _unweighted_prox(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        return self._shrink_lengths(A, mu, max(A.ndim - 2, 0))


class Spectral(Separable):
    """A sum over the singular values, from the largest down, of each matrix in a stack."""

    _sizes_are, _ignores_left_rotation, _ignores_right_rotation = "singular values", True, True

    def _shape_of_sizes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        if len(shape) < 2:
            raise ValueError(f"{self} acts on a matrix, but its argument has the shape {shape}")
        return (min(shape[-2:]),)

    def _parameters_like(self, s: Array) -> tuple[Array, ...]:
        """A solver may drop rows that are zero, and with them the last singular values."""
        first = (p[: s.shape[-1]] if np.ndim(p) else p for p in self.parameters)
        return tuple(jnp.broadcast_to(p, s.shape) if np.ndim(p) else p for p in first)

    def _unweighted_value(self, A: Array) -> Array:
        s = jnp.linalg.svd(A, compute_uv=False)
        if self._jumps:
            s = jnp.where(s > max(A.shape[-2:]) * epsilon(s) * s[..., :1], s, 0)
        return self._function(s, *self._parameters_like(s)).sum()

    def _of_dropped(self, shape: tuple[int, ...], A: Array) -> Array:
        if self._own is None or shape == A.shape:  # Every ready-made function is 0 at 0.
            return 0.0
        return self._of_each(jnp.zeros(min(shape), A.dtype))[min(A.shape) :].sum()

    def _gram_will_do(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        return leeway.accuracy is not None and 2 * leeway.accuracy >= epsilon(A) ** 0.5

    def _unweighted_prox(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        if A.ndim > 2:
            return jax.lax.map(lambda one: self._unweighted_prox(one, mu, leeway), A)
        by_gram = None if leeway.by_gram else self._gram_will_do(A, mu, leeway)
        shrink = functools.partial(_in_order, type(self)(_own=self._own))
        parameters = self._parameters_like(jax.ShapeDtypeStruct((min(A.shape),), A.dtype))
        accuracy = leeway.accuracy if self._is_isotropic else None
        return spectral_prox(shrink, jnp.asarray(A), (mu, *parameters), by_gram, accuracy)


def _in_order(penalty: Spectral, s: Array, mu: Array, *parameters: Array) -> Array:
    """Shrink each singular value. If parameters for each position upset their order, give NaN.

    The result would then be no minimiser. Concrete parameters like that are refused when built.
    """
    shrunk = penalty._closed_form(s, mu, *parameters)
    if not any(map(np.ndim, parameters)):
        return shrunk
    return shrunk * jnp.where((jnp.diff(shrunk) <= epsilon(s) ** 0.5 * s[0]).all(), 1, jnp.nan)


class OfComplex(Penalty):
    """A penalty of a complex array, which is held as its real and imaginary parts, stacked.

    Its one parameter is that penalty. The real matrix [[re, -im], [im, re]] has each singular
    value of the complex one twice, and so serves a spectral penalty.
    """

    def _title(self) -> str:
        return self.parameters[0]._title()

    @property
    def _is_convex(self) -> bool:  # type: ignore[override]
        return self.parameters[0]._is_convex

    @property
    def _jumps(self) -> bool:
        return self.parameters[0]._jumps

    def _is_sound(self) -> Array:
        return super()._is_sound() & self.parameters[0]._is_sound()

    def _doubled(self, A: Array) -> tuple[Penalty, Array]:
        twice = jax.tree.map(lambda p: jnp.repeat(p, 2) if np.ndim(p) else p, self.parameters[0])
        return twice, jnp.block([[A[0], -A[1]], [A[1], A[0]]])

    def _unweighted_value(self, A: Array) -> Array:
        (penalty,) = self.parameters
        if not isinstance(penalty, Spectral):
            return penalty._value(length(A, 0))
        twice, real = self._doubled(A)
        return twice._value(real) / 2

    def _unweighted_prox(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        (penalty,) = self.parameters
        if not isinstance(penalty, Spectral):
            moduli = length(A, 0)
            moduli = jnp.where(moduli > 0, moduli, np.finfo(A.dtype).tiny ** 0.25)
            return A * (penalty._prox(moduli, mu) / moduli)[None]
        twice, real = self._doubled(A)
        return jnp.stack(jnp.split(twice._prox(real, mu, leeway)[..., : A.shape[-1]], 2, axis=-2))
