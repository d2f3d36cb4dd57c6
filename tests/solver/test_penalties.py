"""Penalties and their proxes, against brute force, closed forms and finite differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxclar import penalties
from jaxclar._penalties.proxes import spectral
from tests.helpers import central, compilations, distance, with_spectrum

pytestmark = pytest.mark.usefixtures("x64")


def geman(s, c):
    return s / (s + c)


FUNCTIONS = {
    "Geman": lambda s, xp=jnp: s / (s + 0.5),
    "arctan": lambda s, xp=jnp: xp.arctan(s),
    "root": lambda s, xp=jnp: xp.sqrt(s),
    "narrow LogDet": lambda s, xp=jnp: xp.log1p((s / 0.01) ** 2),
    "stairs": lambda s, xp=jnp: s + xp.sin(4 * s) / 4,
    "capped": lambda s, xp=jnp: xp.minimum(s, 1.0),
    "hinge": lambda s, xp=jnp: xp.maximum(s - 1, 0),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_prox_is_the_global_minimiser(name):
    f, a = FUNCTIONS[name], np.r_[0, np.geomspace(1e-3, 12, 300)][:, None]
    tried, penalty = (
        a * np.r_[0, np.geomspace(1e-7, 1, 3000), np.linspace(0, 1, 3000)],
        penalties.entrywise(f),
    )
    for mu in (0.05, 0.4, 5.0, 300.0):
        found = -np.asarray(penalty.prox(-a, mu))
        least = (f(tried, np) + mu / 2 * (tried - a) ** 2).min(axis=1, keepdims=True)
        assert (f(found, np) + mu / 2 * (found - a) ** 2 <= least + 1e-12).all()


CLOSED = [penalties.logdet, penalties.nuclear, penalties.mcp(1.5), penalties.fro, penalties.l1]
CLOSED += [penalties.l21, penalties.huber(0.7), penalties.cauchy(0.6)]


@pytest.mark.parametrize("closed", CLOSED, ids=repr)
def test_each_closed_form_equals_the_general_prox(closed):
    make = {"singular values": penalties.spectral, "columns": penalties.columnwise}
    definition, A = closed._definition, with_spectrum(np.geomspace(9, 0.05, 12), (12, 15))
    general = make.get(definition.kind, penalties.entrywise)(
        definition.function, *closed.parameters
    )
    for mu in (0.1, 0.4, 5.0):
        np.testing.assert_allclose((2 * closed).prox(A, mu), general.prox(A, mu / 2), atol=1e-10)


def test_values_are_numpys():
    A = with_spectrum([3.0, 2.0, 0.5], (4, 5))
    s, W = np.array([3, 2, 0.5]), np.abs(A.T @ A)
    expected = {
        penalties.logdet: np.linalg.slogdet(np.eye(5) + A.T @ A)[1],
        3 * penalties.arctan: 3 * np.arctan(s).sum(),
        penalties.l21: np.linalg.norm(A, axis=0).sum(),
        penalties.fro: s @ s,
    }
    for penalty, value in expected.items():
        assert penalty.value(A) == pytest.approx(value)
    roughness = np.sum(W * ((A[:, :, None] - A[:, None, :]) ** 2).sum(axis=0)) / 2
    for graph in (W, np.diag(W.sum(axis=0)) - W):
        assert penalties.graph(graph).value(A) == pytest.approx(roughness)


POINTS = [np.eye(4), np.diag([1.0, 1, 2, 3]), np.ones((4, 4)), np.zeros((4, 4))]
MAKERS = {
    "spectral": lambda c: penalties.spectral(geman, c),
    "smooth spectral": lambda c: penalties.spectral(lambda s, c: s - c * jnp.log1p(s / c), c),
    "entrywise": lambda c: penalties.entrywise(lambda s, c: s - c * jnp.log1p(s / c), c),
    "columnwise": lambda c: penalties.columnwise(geman, c),
    "Schatten": penalties.schatten,
    "MCP": lambda c: c * penalties.mcp(5 * c),
    "Cauchy": penalties.cauchy,
}


@pytest.mark.parametrize("name", MAKERS)
def test_derivatives_at_tied_and_zero_singular_values(name):
    dA, weights = np.random.default_rng(0).normal(size=(2, 4, 4))
    prox = jax.jit(lambda A, c, mu: jnp.sum(weights * MAKERS[name](c).prox(A, mu)))
    gradient = jax.jit(jax.grad(prox, (0, 1, 2)))
    for A in POINTS:
        by_A, by_c, by_mu = gradient(A, 0.5, 3.0)
        expected = central(lambda t, A=A: prox(A + t * dA, 0.5 + t, 3.0 - t), 0.0, 1)
        assert np.vdot(by_A, dA) + by_c - by_mu == pytest.approx(expected, rel=1e-4, abs=1e-6)


def test_parameters_are_traced_and_batched():
    A, prox = with_spectrum([3.0, 1.0], (3, 3)), jax.jit(lambda penalty, A: penalty.prox(A, 2.0))
    first, second = (w * penalties.spectral(geman, c) for w, c in ((1.0, 0.5), (2.0, 1.5)))
    expected = [prox(first, A)]
    with compilations() as events:
        expected.append(prox(second, A))
    assert not events
    both = jax.tree.map(lambda *numbers: np.array(numbers), first, second)
    assert (
        distance(jax.vmap(prox, (0, None))(both, A), np.array(expected))
        < 1e-12
        < distance(*expected)
    )


def test_a_ready_made_penalty_is_known_by_its_text_and_pickles():
    for penalty in (
        np.float64(0.1) * penalties.l1,
        penalties.schatten(0.3),
        1e-5 * penalties.mcp(),
    ):
        assert (
            penalties._convert("rank", repr(penalty))
            == penalty
            == pickle.loads(pickle.dumps(penalty))
        )


@pytest.mark.parametrize(
    "make,message",
    [
        (lambda: penalties.spectral(jnp.log), "log is not finite at 0"),
        (lambda: penalties.entrywise(jnp.cos), "cos decreases after"),
        (lambda: penalties.columnwise(jnp.sum), "entry by entry"),
        (lambda: penalties.spectral(geman), "geman must take an array and its 0 parameters"),
        (lambda: penalties.spectral(np.tanh), "jax.numpy"),
        (
            lambda: jax.grad(lambda c: penalties.spectral(lambda s: c * s).value(np.eye(2)))(1.0),
            "as a parameter",
        ),
        (lambda: -1 * penalties.l1, "weight of a penalty must be"),
        (lambda: penalties.huber(0), "delta must be"),
        (lambda: penalties.graph(-np.eye(3)), "no Laplacian"),
    ],
)
def test_a_bad_penalty_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_an_svd_that_fails_is_replaced(monkeypatch):
    A = np.random.default_rng(0).normal(size=(7, 5))
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    monkeypatch.setattr(spectral, "svd", lambda A: (np.nan * U, np.nan * s, np.nan * Vt.T))
    found = spectral.spectral_prox(lambda s, mu: s / mu, jnp.asarray(A), (2.0,), False)
    assert distance(found, A / 2) < 1e-12
