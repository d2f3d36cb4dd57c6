from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxclar
from experiments import numpy_baseline
from jaxclar._penalties.proxes import logdet, polynomial
from tests.helpers import central, distance, with_spectrum

pytestmark = pytest.mark.usefixtures("x64")
rng = np.random.default_rng(0)
POINTS = {
    "identity": np.eye(4),
    "tied": np.diag([1.0, 1, 2, 3]),
    "ones": np.ones((4, 4)),
    "zero": np.zeros((4, 4)),
    "tall": rng.normal(size=(5, 3)),
    "tall of low rank": np.ones((5, 3)),
    "wide": 3 * rng.normal(size=(3, 5)),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mu", [0.3, 0.4, 5.0, 1e4])
def test_the_root_is_accurate_to_rounding(dtype, mu):
    a = np.r_[0, np.logspace(-12, 12, 97)].astype(dtype)
    found = np.diag(jaxclar.prox_logdet(np.diag(a), mu))
    assert found.dtype == dtype
    assert found[0] == 0
    exact_mu, margin = Fraction(float(dtype(mu))), Fraction(32 * float(np.finfo(dtype).eps))
    for value, root in zip(a[1:].tolist(), found[1:].tolist(), strict=True):
        ends = (Fraction(root) * (1 + side * margin) for side in (-1, 1))
        below, above = (2 * s / (1 + s * s) + exact_mu * (s - Fraction(value)) for s in ends)
        assert below < 0 < above


def test_mu_of_a_quarter_or_less_is_refused():
    with pytest.raises(ValueError, match="mu .* greater than 0.25.*several minimisers"):
        jaxclar.prox_logdet(np.eye(4), 0.25)
    assert np.isnan(jax.jit(jaxclar.prox_logdet)(np.eye(4), 0.2)).all()


@jax.jit
def both_modes(A, mu, dA, weights):
    _, forward = jax.jvp(jaxclar.prox_logdet, (A, mu), (dA, jnp.ones_like(mu)))
    gA, gmu = jax.vjp(jaxclar.prox_logdet, A, mu)[1](weights)
    return forward, jnp.vdot(gA, dA) + gmu


@pytest.mark.parametrize("dtype,tol", [(np.float64, 1e-7), (np.float32, 1e-4)])
@pytest.mark.parametrize("name", POINTS)
def test_derivatives_match_finite_differences_of_numpy(name, dtype, tol):
    A = POINTS[name]
    dA, weights = np.random.default_rng(1).normal(size=(2, *A.shape))
    expected = central(lambda t: numpy_baseline.prox_logdet(A + t * dA, 0.4 + t), 0, 1)
    forward, reverse = both_modes(*(np.asarray(a, dtype) for a in (A, 0.4, dA, weights)))
    assert forward.dtype == reverse.dtype == dtype
    assert distance(forward, expected) < tol
    assert reverse == pytest.approx(np.vdot(weights, expected), rel=10 * tol)


def test_second_derivatives_under_vmap_at_ties_and_zeros():
    stack = np.stack([A for A in POINTS.values() if A.shape == (4, 4)])
    dA, weights = np.random.default_rng(1).normal(size=(2, 4, 4))

    def slope(A, t):
        return jax.grad(lambda B: jnp.sum(weights * jaxclar.prox_logdet(B, 0.5 + t) ** 3))(
            A + t * dA
        )

    slopes = jax.jit(jax.vmap(slope, (0, None)))
    found = jax.jit(jax.jacfwd(slopes, 1))(stack, 0.0)
    np.testing.assert_allclose(found, central(lambda t: slopes(stack, t), 0.0, 1), atol=1e-6)


@pytest.mark.parametrize(
    "top,mu,by_polynomial",
    [(1, 0.4, True), (1, 100, True), (1.5, 0.2501, None), (30, 0.4, False), (1e6, 3, False)],
)
def test_the_polynomial_is_accurate_or_gives_way(top, mu, by_polynomial):
    A = with_spectrum(np.geomspace(top, 1e-3, 80), (80, 80))
    passed = jax.jit(polynomial.attempt)(A, float(mu), 1e-8)[1]
    assert by_polynomial in (None, bool(passed))
    found = jax.jit(polynomial.polynomial_prox, static_argnums=0)(None, 1e-8, A, float(mu))
    assert distance(found, numpy_baseline.prox_logdet(A, mu)) < 1e-7


@pytest.mark.parametrize("shape", [(515, 515), (513, 600), (90, 70)])
def test_the_polynomial_in_strips_and_on_oblong_matrices(shape):
    A = with_spectrum(np.linspace(1.2, 0, min(shape)), shape)
    wide = A if len(A) <= len(A.T) else A.T
    assert jax.jit(polynomial.attempt)(wide, 0.7, 1e-8)[1]
    found = jax.jit(polynomial.polynomial_prox, static_argnums=0)(None, 1e-8, A, 0.7)
    assert distance(found, numpy_baseline.prox_logdet(A, 0.7)) < 1e-7


def test_the_guard_catches_a_bound_that_is_too_low(monkeypatch):
    A = with_spectrum(np.r_[2.0, np.linspace(1, 0, 79)], (80, 80))
    monkeypatch.setattr(polynomial, "_spectrum_bound", lambda *_: jnp.array(1.15))
    D, passed = jax.jit(lambda *a: polynomial.attempt(*a))(A, 1.0, 1e-8)
    assert distance(A - D, numpy_baseline.prox_logdet(A, 1.0)) > 1e-4
    assert not passed


@jax.jit
def polynomial_gradients(A, weights):
    proxes = (lambda *a: polynomial.polynomial_prox(None, jnp.array(1e-8), *a), logdet.exact_prox)
    return [jax.vjp(prox, A, jnp.array(0.6))[1](weights) for prox in proxes]


@pytest.mark.parametrize("s", [np.ones(20), np.linspace(1.2, 0, 20), np.geomspace(1e3, 1, 20)])
def test_the_polynomial_has_the_exact_gradients(s):
    found, expected = polynomial_gradients(with_spectrum(s, (20, 20)), rng.normal(size=(20, 20)))
    assert distance(found[0], expected[0]) < 1e-5
    assert found[1] == pytest.approx(float(expected[1]), rel=1e-5)


@pytest.mark.parametrize("mu", [0.01, 1.3, 1e7])
def test_nuclear_prox_and_its_derivative(mu):
    def shrunk(t):
        U, s, Vt = np.linalg.svd(A + t * dA, full_matrices=False)
        return (U * np.maximum(s - 1 / (mu + t), 0)) @ Vt

    A, dA = with_spectrum([2, 2, 0.5], (3, 5)), rng.normal(size=(3, 5))
    J, dJ = jax.jvp(jax.jit(jaxclar.penalties.nuclear.prox), (A, mu), (dA, 1.0))
    np.testing.assert_allclose(J, shrunk(0), atol=1e-12)
    np.testing.assert_allclose(dJ, central(shrunk, 0, 1), atol=1e-7)
