"""The rank surrogates and the error norms that have names. Equations (13) to (15) are here.

Each `_closed_form` is argmin_b f(|b|) + mu / 2 (b - x)^2, entry by entry.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclar._arrays import loops
from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.numerics import divide, epsilon, length
from jaxclar._penalties.base import Leeway, Penalty
from jaxclar._penalties.proxes import logdet
from jaxclar._penalties.proxes.polynomial import correction, polynomial_prox
from jaxclar._penalties.separable import Columnwise, Entrywise, Separable, Spectral
from jaxclar._validation import checks


def soft_threshold(x: Array, mu: Array) -> Array:
    """Return the prox of |b|, which moves x by 1 / mu towards zero."""
    xp = namespace(x, mu)
    return xp.where(abs(x) <= 1 / mu, 0, x - xp.sign(x) / mu)


class _Norm(Separable):
    """f(s) = s."""

    _is_convex, _degree = True, 1

    @staticmethod
    def _function(s: Array) -> Array:
        return s

    def _closed_form(self, x: Array, mu: Array, *_: Array) -> Array:
        return soft_threshold(x, mu)


class _Count(Separable):
    """f(s) = 1, unless s is 0."""

    _degree, _jumps = 0, True

    @staticmethod
    def _function(s: Array) -> Array:
        return (s > 0).astype(s.dtype)

    def _closed_form(self, x: Array, mu: Array, *_: Array) -> Array:
        return namespace(x, mu).where(abs(x) > (2 / mu) ** 0.5, x, 0)


class Nuclear(_Norm, Spectral):
    _name = "nuclear"

    def _gram_will_do(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        """The threshold hides what the Gram matrix loses, unless it is very low."""
        return length(A) * mu < epsilon(A) ** (-1 / 3)

    def _unweighted_prox(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        whole = super()._unweighted_prox
        if leeway.by_gram:
            return whole(A, mu, leeway)
        # A growing mu starts with many iterations in which nothing survives the threshold.
        return loops.branch(length(A) * mu <= 1, lambda: 0 * A, lambda: whole(A, mu, leeway))


class L1(_Norm, Entrywise):
    _name = "l1"

    def _removed(self, A: Array, mu: Array, leeway: Leeway = Leeway()) -> Array:  # noqa: B008
        """This needs no cancellation, so float32 serves for it."""
        limit = (1 / self._over_weight(mu)).astype(A.dtype)
        return jnp.where(limit < A, limit, jnp.where(-limit > A, -limit, A))


class L21(_Norm, Columnwise):
    _name = "l21"


class Rank(_Count, Spectral):
    _name = "rank"


class L0(_Count, Entrywise):
    _name = "l0"


class Frobenius(Separable):
    """The sum of the squares, which is the same over entries and over singular values."""

    _name, _degree, _is_convex, _is_quadratic = "fro", 2, True, True
    _ignores_left_rotation = _ignores_right_rotation = True

    @staticmethod
    def _function(s: Array) -> Array:
        return s * s

    def _closed_form(self, x: Array, mu: Array, *_: Array) -> Array:
        return x * (mu / (mu + 2))

    def _shape_of_sizes(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def _unweighted_value(self, A: Array) -> Array:
        return (A * A).sum()

    def _unweighted_prox(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        return self._closed_form(A, mu)

    def _of_complex(self) -> Penalty:
        return self


class LogDet(Spectral):
    """logdet(I + A'A). While mu is above 1/4 its prox is smooth, and a polynomial can stand in."""

    _name, _is_polynomial = "logdet", True

    @property
    def _mu_range(self) -> checks.Range:  # type: ignore[override]
        """The paper's condition holds for its own objective, in which LogDet has the weight 1."""
        is_one = self.weight is None or (checks.is_concrete(self.weight) and self.weight == 1)
        return checks.LOGDET_MU if is_one else checks.POSITIVE

    @staticmethod
    def _function(s: Array) -> Array:
        return namespace(s).log1p(s * s)

    def _closed_form(self, x: Array, mu: Array, *_: Array) -> Array:
        return logdet.shrink(jnp.asarray(x), jnp.asarray(mu))

    def _unweighted_prox(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        if leeway.by_gram or A.ndim > 2:
            return super()._unweighted_prox(A, mu, leeway)
        if leeway.accuracy is None:
            return logdet.exact_prox(jnp.asarray(A), mu)
        return polynomial_prox(leeway.dtype, leeway.accuracy, A, mu)

    def _removed(self, A: Array, mu: Array, leeway: Leeway = Leeway()) -> Array:  # noqa: B008
        if leeway.accuracy is None:
            return super()._removed(A, mu, leeway)
        return correction(leeway.accuracy, A, self._over_weight(mu), leeway.dtype)


class Cauchy(Entrywise):
    _name, _parameter_range = "cauchy", checks.POSITIVE

    @staticmethod
    def _function(e: Array, c: Array) -> Array:
        return LogDet._function(e / c)

    def _closed_form(self, x: Array, mu: Array, c: Array) -> Array:
        return c * logdet.shrink(jnp.asarray(x / c), jnp.asarray(mu * c * c))


class Huber(Entrywise):
    _name, _is_convex, _parameter_range = "huber", True, checks.POSITIVE

    @staticmethod
    def _function(e: Array, delta: Array) -> Array:
        return namespace(e, delta).where(e <= delta, e * e / 2, delta * (e - delta / 2))

    def _closed_form(self, x: Array, mu: Array, delta: Array) -> Array:
        xp, is_small = namespace(x, mu, delta), abs(x) <= delta * (1 + 1 / mu)
        return xp.where(is_small, x * (mu / (mu + 1)), x - xp.sign(x) * delta / mu)


class Arctan(Spectral):
    _name = "arctan"

    @staticmethod
    def _function(s: Array) -> Array:
        return jnp.arctan(s)


class Schatten(Spectral):
    # Its slope at zero is infinite, so there too rounding errors would count.
    _name, _parameter_range, _jumps = "schatten", checks.POSITIVE, True

    @staticmethod
    def _function(s: Array, p: Array) -> Array:
        return s**p


class MCP(Spectral):
    _name, _parameter_range = "mcp", checks.POSITIVE

    @staticmethod
    def _function(s: Array, c: Array) -> Array:
        return namespace(s, c).where(s <= c, s - s * s / (2 * c), c / 2)

    def _closed_form(self, x: Array, mu: Array, c: Array) -> Array:
        """The firm threshold. Where the prox's problem is not convex, it is a hard one."""
        xp, is_convex = namespace(x, mu, c), mu * c > 1
        inner = soft_threshold(x, mu) * xp.where(is_convex, divide(mu * c, mu * c - 1), 0)
        return xp.where(abs(x) > xp.where(is_convex, c, (c / mu) ** 0.5), x, inner)


class SCAD(Spectral):
    _name, _parameter_range = "scad", checks.POSITIVE

    @staticmethod
    def _function(s: Array, c: Array, a: Array) -> Array:
        s = jnp.minimum(s, a * c)
        return s - jnp.maximum(s - c, 0) ** 2 / (2 * (a - 1) * c)


class TruncatedNuclear(Spectral):
    """The sum of the singular values after the first k."""

    _name, _degree, _parameter_range = "truncated_nuclear", 1, checks.NON_NEGATIVE
    _is_isotropic = False

    @staticmethod
    def _function(s: Array, k: Array) -> Array:
        return jnp.where(_is_among_first(s, k), 0, s)

    def _closed_form(self, x: Array, mu: Array, k: Array) -> Array:
        return jnp.where(_is_among_first(x, k), x, soft_threshold(x, mu))


def _is_among_first(s: Array, k: Array) -> Array:
    return jnp.broadcast_to(np.arange(s.shape[-1], dtype=s.dtype) < k, s.shape)


class TensorNuclear(Penalty):
    """The mean nuclear norm of a tensor's frontal slices, after an FFT along its last axis."""

    _name, _is_convex, _degree = "tensor_nuclear", True, 1

    def _for(self, shape: tuple[int, ...], dtype: Any) -> Penalty:
        if len(shape) != 3:
            raise ValueError(f"{self} needs an argument with three axes, got the shape {shape}")
        return self

    @staticmethod
    def _slices(A: Array) -> Array:
        """Return the parts of half of the slices, since the others are their conjugates."""
        slices = jnp.moveaxis(jnp.fft.rfft(A), -1, 0)
        return jnp.stack([slices.real, slices.imag])

    def _unweighted_value(self, A: Array) -> Array:
        slices = jnp.moveaxis(jnp.fft.fft(A), -1, 0)
        return jnp.linalg.svd(slices, compute_uv=False).sum() / len(slices)

    def _unweighted_prox(self, A: Array, mu: Array, leeway: Leeway) -> Array:
        real, imaginary = Nuclear()._of_complex()._prox(self._slices(A), mu, leeway)
        slices = jnp.moveaxis(real + 1j * imaginary, 0, -1)
        return jnp.fft.irfft(slices, A.shape[-1])
