"""Penalties and their proxes, against brute force, closed forms and finite differences."""

import dataclasses
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxclar
from jaxclar import penalties
from jaxclar._penalties.proxes import leading, spectral
from tests.helpers import SAMPLES, central, compilations, distance, subspaces, with_spectrum

pytestmark = pytest.mark.usefixtures("x64")


def geman(s, c):
    return s / (s + c)


def weighted(s, w):
    return w * s


FUNCTIONS = {
    "count": lambda s, xp=jnp: xp.sign(s),
    "count and slope": lambda s, xp=jnp: (s > 0) + s / 10,
    "steep": lambda s, xp=jnp: xp.minimum(s / 1e-4, 1),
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
CLOSED += [penalties.l21, penalties.huber(0.7), penalties.cauchy(0.6), penalties.rank, penalties.l0]


@pytest.mark.parametrize("closed", CLOSED, ids=repr)
def test_each_closed_form_equals_the_general_prox(closed):
    A, make = with_spectrum(np.geomspace(9, 0.05, 12), (12, 15)), penalties.spectral
    make = penalties.entrywise if closed._is_entrywise else make
    make = penalties.columnwise if closed._is_columnwise else make
    # The term in s^2 adds nothing, but keeps a norm from the closed form that any linear f gets.
    general = make(lambda s, *given: closed._function(s, *given) + 0 * s * s, *closed.parameters)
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
    for graph in (dict(W=W), dict(laplacian=np.diag(W.sum(axis=0)) - W)):
        assert penalties.graph(**graph).value(A) == pytest.approx(roughness)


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
        (lambda: penalties.graph(laplacian=-np.eye(3)), "no Laplacian"),
        (lambda: penalties.graph(2 * np.eye(3) - 1 / 3), "negative entries.*laplacian=W"),
        (lambda: penalties.entrywise(lambda e: 1.0 * (e > 0.3)), "jumps at 0.3"),
        (lambda: penalties.entrywise(lambda e: e + 1e-2 * jnp.floor(e / 7)), "jumps at 7"),
        (lambda: penalties.entrywise(lambda e: jnp.tanh(1e5 * (e - 2))), "jumps at 2"),
        (
            lambda: jax.jit(lambda c: penalties.spectral(lambda s, c: 1.0 * (s > c), c))(1.0),
            "jumps",
        ),
        (lambda: penalties.spectral(lambda s: s * (jnp.arange(s.shape[-1]) > 1)), "by position"),
        (lambda: penalties.spectral(lambda s: s.at[:2].set(0)), "by position"),
        (lambda: penalties.spectral(lambda s: s / (1 + s.max())), "by position"),
        (lambda: penalties.entrywise(lambda e: np.ones((2, 2)) * e), "array as a parameter"),
        (lambda: np.ones((2, 2)) * penalties.l1, "one number"),
        (lambda: penalties.entrywise(weighted, np.array([1.0, -1.0])), "decreases"),
        (lambda: penalties.spectral(weighted, np.array([2.0, 1.0])), "would reorder"),
        (lambda: penalties.columnwise(weighted, np.ones(3)).value(np.eye(2)), r"shape \(3,\)"),
        (
            lambda: penalties.custom(None, lambda A, mu: A[0]).prox(np.eye(2), 1.0),
            "a prox of the shape",
        ),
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


def mixture(s, a, b, c, d, e, f, xp=jnp):
    """A jump at 0, a power, a concave and a convex kink, and a smooth step."""
    kinks = c * xp.minimum(s, d) + e * xp.maximum(s - 2 * d, 0)
    return a * (s > 0) + b * s ** (0.3 + f / (1 + f)) + kinks + f * xp.tanh(s - 3 * e)


def test_the_prox_of_random_functions_is_that_of_brute_force():
    rng, a = np.random.default_rng(0), np.geomspace(1e-2, 20, 60)[:, None]
    tried = a * np.r_[0, np.geomspace(1e-7, 1, 1500), np.linspace(0, 1, 3000)]
    for _ in range(40):
        numbers = rng.lognormal(-1, 1.2, 6) * (rng.random(6) < 0.7)
        mu = rng.lognormal(0, 2)
        found = np.asarray(penalties.entrywise(mixture, *numbers).prox(a, mu))
        cost = [mixture(s, *numbers, xp=np) + mu / 2 * (s - a) ** 2 for s in (found, tried)]
        assert (cost[0][:, 0] <= cost[1].min(axis=1) + 1e-10).all()


def test_array_parameters_weigh_entries_columns_and_singular_values():
    rng = np.random.default_rng(0)
    A, W, w = rng.normal(size=(6, 8)), rng.random((6, 8)), np.linspace(0, 1.5, 6)
    (U, s, Vt), lengths = np.linalg.svd(A, full_matrices=False), np.linalg.norm(A, axis=0)
    expected = {
        penalties.entrywise: (W, A - np.clip(A, -W, W), (W * abs(A)).sum()),
        penalties.columnwise: (W[0], A * np.maximum(1 - W[0] / lengths, 0), W[0] @ lengths),
        penalties.spectral: (w, U * np.maximum(s - w, 0) @ Vt, w @ s),
    }
    for make, (weights, prox, value) in expected.items():
        for function in (weighted, lambda s, w: w * s + 0 * s * s):  # by each of the two proxes
            assert distance(make(function, weights).prox(A, 1.0), prox) < 1e-10
            assert make(function, weights).value(A) == pytest.approx(value)
    truncated = U * np.r_[s[:2], np.maximum(s[2:] - 1, 0)] @ Vt
    assert distance(penalties.truncated_nuclear(2).prox(A, 1.0), truncated) < 1e-10
    assert np.isnan(
        jax.jit(lambda w: penalties.spectral(weighted, w).prox(A, 1.0))(4 * w[::-1])
    ).all()


def test_the_matrix_penalties_against_numpy():
    rng = np.random.default_rng(0)
    A, T = rng.normal(size=(5, 5)), rng.normal(size=(4, 3, 6))
    t, V = np.linalg.eigh(A + A.T)
    assert distance(penalties.semidefinite.prox(A, 1.0), V * np.maximum(t, 0) @ V.T / 2) < 1e-12
    assert distance(penalties.symmetric.prox(A, 1.0), (A + A.T) / 2) < 1e-12
    shifts = ((np.cumsum(-np.sort(-A, axis=0), axis=0) - 1) / np.arange(1, 6)[:, None]).max(axis=0)
    assert distance(penalties.simplex.prox(A, 1.0), np.maximum(A - shifts, 0)) < 1e-12
    U, s, Vt = np.linalg.svd(np.fft.fft(T).transpose(2, 0, 1), full_matrices=False)
    expected = np.fft.ifft((U * np.maximum(s - 2, 0)[:, None] @ Vt).transpose(1, 2, 0)).real
    assert distance(penalties.tensor_nuclear.prox(T, 0.5), expected) < 1e-10
    assert penalties.tensor_nuclear.value(T) == pytest.approx(s.sum() / 6)
    a = np.array([0.5, 1.5, 3.0, 5.0])  # one in each piece of Fan and Li's threshold
    found = np.diag(penalties.scad(1.0, 3.7).prox(np.diag(a), 1.0))
    np.testing.assert_allclose(found, [0, 0.5, (2.7 * 3 - 3.7) / 1.7, 5], atol=1e-10)


def test_a_penalty_keeps_the_globals_that_it_was_built_with():
    built = []
    for c in (0.2, 0.9):
        built.append(penalties.entrywise(lambda e: c * jnp.log1p(e)))  # noqa: B023
    for penalty, c in zip(built, (0.2, 0.9), strict=True):
        b = (2 + np.sqrt(16 - 4 * c)) / 2
        assert penalty.prox(np.array([[3.0]]), 1.0)[0, 0] == pytest.approx(b)
        assert penalty.value(np.array([[3.0]])) == pytest.approx(c * np.log(4))


def test_an_eager_prox_compiles_once_even_for_a_new_lambda():
    def prox(c):
        return penalties.spectral(lambda s, c: s / (s + c), c).prox(np.eye(10), 1.0)

    prox(0.512)  # which no other test has had checked
    with compilations() as events:
        prox(0.7)
    assert not events


def test_the_gradient_in_the_position_of_a_kink():
    def prox(c):
        return penalties.entrywise(lambda s, c: jnp.maximum(s - c, 0), c).prox(np.ones((1, 1)), 1.0)

    assert jax.grad(lambda c: prox(c)[0, 0])(0.7) == pytest.approx(1)


def test_gradients_stay_right_where_float32_underflows():
    X = subspaces(noise=0.1)[0]

    def loss(X, c, lam):
        rank = penalties.spectral(lambda s, c: jnp.log1p((s / c) ** 2), c)
        return (jaxclar.solve(X, lam, rank=rank, differentiable=True).Z ** 2).sum()

    c, lam = (A.ravel() for A in np.meshgrid([0.1, 0.3, 0.6], [0.01, 1, 100]))
    gradients = jax.jit(jax.vmap(jax.grad(loss, (1, 2)), (None, 0, 0)))
    slopes = gradients(*map(np.float32, (X, c, lam)))
    chex.assert_tree_all_finite(slopes)
    # The prox of this penalty jumps, so the differences need short steps, and hence float64.
    losses = jax.jit(jax.vmap(loss, (None, 0, 0)))
    up, down = (losses(X, c, lam * (1 + step)) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(lam * slopes[1], (up - down) / 2e-6, rtol=0.01, atol=1e-5)


@jax.custom_vjp
def with_own_rule(e):
    return jnp.log1p(e)


with_own_rule.defvjp(lambda e: (jnp.log1p(e), e), lambda e, g: (g / (1 + e),))


@dataclasses.dataclass
class Scaled:
    c: float

    def __call__(self, e):
        return self.c * jnp.log1p(e)


@pytest.mark.parametrize(
    "function", [with_own_rule, Scaled(1.0), lambda e: jnp.log1p(e) / np.sqrt(1.0)]
)
def test_any_jax_function_serves_on_float32(function):
    found = penalties.entrywise(function).prox(np.float32([[3.0]]), 1.0)
    assert found.dtype == np.float32
    assert found[0, 0] == pytest.approx(1 + 3**0.5)


def test_a_custom_penalty_has_a_history_a_gradient_and_no_padding():
    X, truth = subspaces(noise=0.1)

    def squares(c):
        return penalties.custom(lambda A: c * (A * A).sum(), lambda A, mu: A * mu / (mu + 2 * c))

    def solved(make, c):
        return jaxclar.solve(X, 5.0, rank=make(c), history=True, differentiable=True)

    both = squares, lambda c: c * penalties.fro
    found, expected = (solved(make, 2.0) for make in both)
    np.testing.assert_allclose(found.history.objective, expected.history.objective, rtol=1e-8)
    slopes = [jax.grad(lambda c, make=make: (solved(make, c).Z ** 2).sum())(2.0) for make in both]
    assert slopes[0] == pytest.approx(slopes[1])

    def centred(A, mu):
        assert A.shape == (30, 30)
        return A - (A.sum(axis=0, keepdims=True) - 1) / len(A)

    expected = jaxclar.cluster(X, 3, 5.0, on_z=[centred]).labels
    terms = [[centred], [2 * penalties.custom(None, centred)]]
    for labels in jaxclar.sweep([X], 3, truth=[truth], lam=5.0, on_z=terms)["labels"]:
        np.testing.assert_array_equal(labels, expected)


def test_a_weight_leaves_logdet_its_polynomial_and_its_check():
    X = subspaces(0, 15, (24,) * 3, noise=0.1)[0]
    solved = jax.jit(
        lambda weight, lam, mu0: (
            jaxclar.solve(X, lam, "l1", rank=weight * penalties.logdet, mu0=mu0).Z
        )
    )
    general = penalties.spectral(lambda s: jnp.log1p(s * s))
    assert (
        distance(solved(4.0, 1.2, 0.4), jaxclar.solve(X, 0.3, "l1", rank=general, mu0=0.1).Z) < 1e-6
    )
    with pytest.raises(ValueError, match="mu0 must"):
        jaxclar.solve(X, 1.0, rank=1.0 * penalties.logdet, mu0=0.2)


@pytest.mark.parametrize("decay,is_enough", [(0.7, True), (0.99, False)])
def test_the_leading_singular_vectors_serve_only_where_they_are_enough(decay, is_enough):
    A = with_spectrum(decay ** np.arange(260), (260, 300))
    U, s, Vt = np.linalg.svd(A, full_matrices=False)
    J, is_accurate = jax.jit(leading.attempt, static_argnums=0)(
        lambda s: jnp.maximum(s - 0.01, 0), A, 1e-8
    )
    assert is_accurate == is_enough
    assert (distance(J, U * np.maximum(s - 0.01, 0) @ Vt) < 1e-8) == is_enough


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_own_penalties_that_release_0_4_pickled_still_open():
    opened = pickle.loads((SAMPLES / "models_v4.pickle").read_bytes())
    for model, new, labels in pickle.loads(pickle.dumps(opened)):
        np.testing.assert_array_equal(model.predict(new), labels)
    assert opened[0][0].rank.value(np.eye(3)) == pytest.approx(2 * 3 / 1.5)
