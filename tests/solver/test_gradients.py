import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxclar
from experiments import numpy_baseline
from jaxclar._solver import reversible
from jaxclar._solver.model import Model
from tests.helpers import (
    LAM,
    as_published,
    central,
    distance,
    factorised_shapes,
    padded,
    subspaces,
    with_spectrum,
)

pytestmark = pytest.mark.usefixtures("x64")
X, _ = subspaces(noise=0.1)


def weights(shape):
    return np.random.default_rng(1).normal(size=shape)


def score(sol):
    return (weights(sol.Z.shape) * sol.Z).sum() + (weights(sol.E.shape) * sol.E).sum()


@functools.partial(jax.jit, static_argnums=2)
def gradients(data, numbers, norm):
    def loss(data, numbers):
        lam, mu0, gamma = numbers
        sol = as_published.solve(data, lam, norm, mu0=mu0, gamma=gamma, differentiable=True)
        return score(sol), (sol.Z, sol.n_iter)

    return jax.grad(loss, (0, 1), has_aux=True)(data, numbers)


def check(data, norm, lam):
    """Against central differences of the NumPy version, which stops at the same iteration."""
    numbers = np.array([lam, 0.4, 1.1])
    (by_data, by_numbers), (Z, n_iter) = gradients(data, numbers, norm)
    plain = as_published.solve(data, lam, norm)
    assert n_iter == plain.n_iter < 100
    assert distance(Z, plain.Z) < 1e-7

    def loss(data, numbers):
        return score(numpy_baseline.solve(data, numbers[0], norm, *numbers[1:], int(n_iter), tol=0))

    direction = np.random.default_rng(2).normal(size=data.shape)
    expected = central(lambda d: loss(d, numbers), data, direction, 1e-8)
    assert np.vdot(by_data, direction) == pytest.approx(expected, rel=1e-5)
    expected = [central(lambda n: loss(data, n), numbers, e, 1e-7) for e in np.eye(3)]
    np.testing.assert_allclose(by_numbers, expected, rtol=1e-5, atol=1e-6)
    return plain


@pytest.mark.parametrize("norm", LAM)
def test_reverse_mode(norm):
    check(X, norm, LAM[norm])


def test_reverse_mode_through_the_polynomial_prox():
    check(subspaces(0, 15, (24,) * 3, noise=0.1)[0], "l21", 0.3)


@pytest.mark.parametrize(
    "data",
    [
        subspaces(noise=0)[0],
        with_spectrum([2, 2, 2, 1, 1 + 1e-9, 1e-9], X.shape),
        subspaces(0, 40, (8, 8, 8), noise=0)[0],
    ],
    ids=["low rank", "tied", "tall"],
)
def test_the_diagonal_path_at_low_rank_and_ties(data):
    check(data, "fro", 5.0)


@pytest.mark.parametrize("norm", LAM)
def test_a_zero_sample_and_a_zero_residual_column(norm):
    data = X * (np.arange(30) != 7)
    assert np.abs(check(data, norm, LAM[norm]).E[:, 7]).max() < 1e-14


@pytest.mark.parametrize("m,size,scale", [(1900, 34, 1), (40, 92, 1), (1900, 34, 1e-20)])
def test_a_large_l1_problem_whose_derivative_multiplies_in_float32(m, size, scale):
    data, numbers = subspaces(0, m, (size,) * 3, noise=0.1)[0] * scale, np.array([0.03, 0.4, 1.1])
    assert reversible.rough_dtype(data, Model(jaxclar.penalties.l1)) == np.float32

    def loss(solver, data, numbers, **flag):
        lam, mu0, gamma = numbers
        sol = solver.solve(data, lam * scale, "l1", mu0=mu0, gamma=gamma, max_iter=12, **flag)
        return score(sol._replace(E=sol.E / scale))

    ours = functools.partial(loss, as_published, tol=0, differentiable=True)
    theirs = functools.partial(loss, numpy_baseline, tol=0)
    by_data, by_numbers = jax.jit(jax.grad(ours, (0, 1)))(data, numbers)
    direction = np.random.default_rng(2).normal(size=data.shape) * scale
    expected = central(lambda d: theirs(d, numbers), data, direction, 1e-9)
    assert np.vdot(by_data, direction) == pytest.approx(expected, rel=1e-5)
    expected = [central(lambda n: theirs(data, n), numbers, e, 1e-8) for e in np.eye(3)]
    np.testing.assert_allclose(by_numbers, expected, rtol=1e-5, atol=1e-5)


def test_the_start_and_a_rank_prox_that_sees_the_entries():
    def loss(data, start, **flag):
        soft = lambda A, mu: A - jnp.clip(A, -0.01 / mu, 0.01 / mu)  # noqa: E731
        return score(
            as_published.solve(data, 5.0, rank=soft, start=start, max_iter=20, tol=0, **flag)
        )

    start, moves = weights((30, 30)) / 10, (weights(X.shape), weights((30, 30)).T)
    found = jax.jit(jax.grad(functools.partial(loss, differentiable=True), (0, 1)))(X, start)
    plain = jax.jit(loss)
    by_data = central(lambda d: plain(d, start), X, moves[0], 1e-8)
    by_start = central(lambda J: plain(X, J), start, moves[1], 1e-8)
    assert list(map(np.vdot, found, moves)) == pytest.approx([by_data, by_start], rel=1e-5)


@pytest.mark.parametrize("norm", ["fro", "l1"])
def test_forward_mode_needs_no_flag(norm):
    _, slope = jax.jvp(lambda lam: score(as_published.solve(X, lam, norm)), (LAM[norm],), (1.0,))
    assert slope == pytest.approx(gradients(X, np.array([LAM[norm], 0.4, 1.1]), norm)[0][1][0])


def test_a_parameter_of_the_users_prox():
    def loss(c, **flag):
        return score(as_published.solve(X, 1.0, lambda Q, mu: Q * mu / (mu + 2 * c), **flag))

    expected = gradients(X, np.array([5.0, 0.4, 1.1]), "fro")[0][1][0]
    assert jax.grad(loss)(5.0, differentiable=True) == pytest.approx(expected)


def affinity_score(data, mask=None, whole=True, gamma=1.1):
    sol = as_published.solve(data, 5.0, mask=mask, gamma=gamma, differentiable=True)
    return jnp.sum(jnp.sin(3 * jaxclar.affinity(sol if whole else sol.Z)))


def test_the_gradient_stays_on_the_diagonal_path():
    assert factorised_shapes(jax.grad(affinity_score), X) == {(30, 12)}


@pytest.mark.parametrize("whole", [True, False])
def test_through_the_affinity(whole):
    both = jax.jit(jax.value_and_grad(lambda X, g: affinity_score(X, None, whole, g)))
    blocks = np.kron(np.eye(3), weights((4, 2)) @ weights((2, 10)))
    for data, gamma in ((X, 1.1), (X, 2.0), (subspaces(noise=0)[0], 1.1), (blocks, 1.1)):
        expected = central(lambda d, g=gamma: both(d, g)[0], data, weights(X.shape))
        found = np.vdot(both(data, gamma)[1], weights(X.shape))
        assert found == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_float32_and_padding_under_vmap():
    data, mask = padded(X.astype(np.float32), 40)
    found = jax.jit(jax.vmap(jax.grad(affinity_score)))(data[None], mask[None])[0]
    assert found.dtype == np.float32
    assert not found[:, ~mask].any()
    assert distance(found[:, mask], jax.jit(jax.grad(affinity_score))(X)) < 2e-3


@pytest.mark.system
def test_a_ten_subject_gradient_is_planned_in_under_3_gb():
    data = jax.ShapeDtypeStruct((2016, 640), np.float64)
    program = gradients.lower(data, np.array([3e-4, 0.4, 1.1]), "l1").compile()
    assert program.memory_analysis().temp_size_in_bytes < 2.4e9
