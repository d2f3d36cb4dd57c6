import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxclar
from experiments import numpy_baseline
from jaxclar import Status
from tests.helpers import (
    LAM,
    SAMPLES,
    as_published,
    compilations,
    distance,
    equations,
    factorised_shapes,
    padded,
    subspaces,
    with_spectrum,
)

pytestmark = pytest.mark.usefixtures("x64")
X, _ = subspaces()
norms = pytest.mark.parametrize("norm", LAM)


@norms
@pytest.mark.parametrize("shape", ["wide", "tall"])
def test_the_authors_program(norm, shape):
    with np.load(SAMPLES / "small_problems.npz") as file:
        data, lam, Z, count = (file[f"{norm}_{shape}_{n}"] for n in ("X", "lam", "Z", "iterations"))
    sol = as_published.solve(data, lam, norm)
    assert distance(sol.Z, Z) < 1e-4
    assert abs(sol.n_iter - count) <= 1
    assert sol.converged
    assert sol.status == Status.CONVERGED


@norms
@pytest.mark.parametrize("m,n", [(12, 30), (40, 24), (15, 72), (90, 72)])
def test_plain_numpy(norm, m, n):
    for seed in range(2):
        data, _ = subspaces(seed, m, (n // 3,) * 3, noise=0.1)
        sol, expected = (s.solve(data, LAM[norm], norm) for s in (as_published, numpy_baseline))
        tol = 1e-6 if n > 64 and norm != "fro" else 1e-10
        assert distance(sol.Z, expected.Z) < tol
        assert distance(sol.E, expected.E) < 10 * tol
        assert sol.n_iter == expected.n_iter


@pytest.mark.parametrize("size,mu0", [(0.05, 0.4), (1.0, 0.4), (50.0, 0.4), (0.2, 0.2501)])
def test_random_starts_and_mu_near_a_quarter(size, mu0):
    data, _ = subspaces(0, 15, (24,) * 3, noise=0.1)
    settings = dict(mu0=mu0, start=size * np.random.default_rng(0).normal(size=(72, 72)))
    sol, expected = (s.solve(data, 0.3, "l1", **settings) for s in (as_published, numpy_baseline))
    assert distance(sol.Z, expected.Z) < 1e-6


@pytest.mark.parametrize("gamma", [1.1, 2.0])
def test_the_diagonal_path_equals_the_dense_loop(gamma):
    fast, dense = (
        jaxclar.solve(X, 5.0, gamma=gamma, history=True, start=start)
        for start in (None, np.eye(30))
    )
    assert fast.n_iter == dense.n_iter
    chex.assert_trees_all_close((fast.Z, fast.E), (dense.Z, dense.E), atol=1e-10)
    np.testing.assert_allclose(fast.history.objective, dense.history.objective, rtol=1e-9)
    chex.assert_trees_all_close(fast.residuals, dense.residuals, atol=1e-8)
    np.testing.assert_allclose(jaxclar.affinity(fast), jaxclar.affinity(dense.Z), atol=1e-9)


def test_the_diagonal_path_factorises_only_x():
    assert factorised_shapes(lambda X: jaxclar.affinity(jaxclar.solve(X, 5.0)), X) == {(30, 12)}


def test_history_and_residuals_are_what_they_claim():
    sol = jaxclar.solve(X, 0.3, "l1", history=True)
    last, Z, E = int(sol.n_iter) - 1, np.asarray(sol.Z), np.asarray(sol.E)
    objective = np.linalg.slogdet(np.eye(30) + Z.T @ Z)[1] + 0.3 * np.abs(E).sum()
    assert sol.history.objective[last] == pytest.approx(objective)
    assert sol.residuals.data == pytest.approx(distance(X @ Z + E, X), rel=1e-5)
    assert sol.history.residuals.change[last] < 1e-5 < sol.history.residuals.change[last - 1]
    assert np.isnan(sol.history.objective[last + 1 :]).all()


@norms
def test_the_public_updates_compose_to_solve(norm):
    problem, state = jaxclar.init(X, LAM[norm], norm)
    by_hand = state
    for name in ("z", "j", "e", "multipliers"):
        by_hand = jax.jit(getattr(jaxclar, f"update_{name}"))(problem, by_hand)
    step, sol = jax.jit(jaxclar.step), jaxclar.solve(X, LAM[norm], norm)
    chex.assert_trees_all_close(step(problem, state), by_hand, atol=1e-14)
    for _ in range(int(sol.n_iter)):
        state = step(problem, state)
    assert distance(state.Z, sol.Z) < 1e-10


def test_solve_is_a_while_loop():
    found = equations(jax.make_jaxpr(lambda X: jaxclar.solve(X, 0.3, "l1").Z)(X))
    loops = {equation.primitive.name for equation in found} & {"while", "scan"}
    assert loops == {"while"}


def test_own_proxes_reach_the_closed_form():
    def squared(A, mu):
        return A * mu / (mu + 2)

    sol = jaxclar.solve(X, 5.0, squared, rank=squared, gamma=1.01, max_iter=1000, tol=1e-11)
    assert distance(sol.Z, np.linalg.solve(X.T @ X + np.eye(30) / 5, X.T @ X)) < 1e-8


@norms
def test_float32_stays_float32_and_stops(norm):
    with jax.numpy_dtype_promotion("strict"):
        sol = jaxclar.solve(X.astype(np.float32), LAM[norm], norm, tol=1e-12, max_iter=400)
    assert {a.dtype for a in (sol.Z, sol.E, *sol.residuals)} == {np.dtype("float32")}
    assert sol.converged
    assert distance(sol.Z, jaxclar.solve(X, LAM[norm], norm).Z) < 1e-3


@pytest.mark.parametrize("norm,n", [("fro", 40), ("l1", 40), ("l21", 72)])
def test_padding_changes_nothing(norm, n):
    data, mask = padded(X, n, rows=3)
    sol, expected = (
        jaxclar.solve(data, LAM[norm], norm, mask=mask),
        jaxclar.solve(X, LAM[norm], norm),
    )
    Z = np.zeros((n, n))
    Z[np.ix_(mask, mask)] = expected.Z
    np.testing.assert_allclose(sol.Z, Z, atol=1e-7)
    np.testing.assert_allclose(sol.E[:12, mask], expected.E, atol=1e-7)
    assert sol.n_iter == expected.n_iter


def test_changing_a_number_compiles_nothing():
    jaxclar.solve(X, 5.0)
    with compilations() as events:
        jaxclar.solve(X, 67, gamma=np.float32(1.2), mu0=1, tol=np.float64(1e-3))
        assert not events
        jaxclar.solve(X, 5.0, max_iter=7)
        assert events


@pytest.mark.parametrize("norm", ["fro", "l1"])
def test_nested_vmap_equals_single_runs_and_isolates_bad_members(norm):
    broken = X.copy()
    broken[3, 4] = np.inf
    stack, lams = np.stack([subspaces(noise=0)[0], subspaces(noise=1)[0], broken]), [0.1, 9.0, -1.0]
    grid = jax.vmap(lambda X: jax.vmap(lambda lam: jaxclar.solve(X, lam, norm))(np.array(lams)))
    out = jax.jit(grid)(stack)
    for i, j in np.ndindex(2, 2):
        single = jaxclar.solve(stack[i], lams[j], norm)
        assert out.n_iter[i, j] == single.n_iter
        np.testing.assert_allclose(out.Z[i, j], single.Z, atol=1e-10)
    assert len(np.unique(out.n_iter[:2, :2])) > 1
    assert (out.status[2] == Status.INVALID_DATA).all()
    assert (out.status[:2, 2] == Status.INVALID_ARGUMENT).all()
    assert not out.converged[2].any()
    assert not out.n_iter[2].any()


def spoiled(value, dtype=np.float64):
    data = X.astype(dtype)
    data[2, 5] = value
    return data


@pytest.mark.parametrize(
    "changes,message",
    [
        (dict(X=spoiled(np.nan)), r"X\[2, 5\] is NaN"),
        (dict(X=spoiled(-np.inf)), r"X\[2, 5\] is Inf"),
        (dict(X=spoiled(1e20, np.float32)), r"X\[2, 5\] is 1e\+20, too large"),
        (dict(X=X[0]), "2-D"),
        (dict(X=X[:, :0]), "empty"),
        (dict(X=X * 1j), "complex"),
        (dict(X=[["a"]]), "numbers"),
        (dict(X=[[1, 2], [3]]), "rectangular"),
        (dict(lam=0), "lam must be finite and greater than 0"),
        (dict(lam=-1.0), "lam must"),
        (dict(lam=np.inf), "lam must"),
        (dict(lam=[1, 2]), "lam must be one real number"),
        (dict(gamma=1), "gamma must be finite and greater than 1"),
        (dict(mu0=0.25), "mu0 must"),
        (dict(tol=-1), "tol must"),
        (dict(max_iter=0), "max_iter must"),
        (dict(norm="l2"), "norm must be one of .*'fro'"),
        (dict(mask=np.ones(3, bool)), "mask must have shape"),
        (dict(mask=np.zeros(30, bool)), "mask is false everywhere"),
        (dict(mask=np.arange(30)), "mask must be boolean"),
        (dict(start=np.eye(3)), "start must have the shape"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        jaxclar.solve(**dict(X=X, lam=1.0) | changes)


def test_huge_float32_under_jit_gives_a_status():
    sol = jax.jit(lambda X: jaxclar.solve(X, 1.0))(1e20 * X.astype(np.float32))
    assert (sol.status, sol.n_iter, sol.converged) == (Status.INVALID_DATA, 0, False)


def test_a_prox_that_blows_up_is_reported():
    sol = jaxclar.solve(X, 1.0, lambda Q, mu: jnp.where(mu > 1, jnp.nan, Q))
    assert (sol.status, sol.converged) == (Status.DIVERGED, False)


def test_the_iteration_limit_is_not_convergence():
    sol = jaxclar.solve(X, 5.0, tol=0)
    assert (sol.status, sol.converged, sol.n_iter) == (Status.MAX_ITER, False, 100)


@norms
def test_singular_values_down_to_1e_minus_18(norm):
    data = with_spectrum(np.logspace(0, -18, 12), X.shape)
    sol = as_published.solve(data, 3.0, norm)
    expected = numpy_baseline.solve(data, 3.0, norm, max_iter=int(sol.n_iter), tol=0)
    assert distance(sol.Z, expected.Z) < 1e-8


def test_uint8_is_cast_and_the_callers_array_is_untouched():
    pixels = np.random.default_rng(0).integers(0, 256, X.shape, np.uint8)
    floats = pixels.astype(float)
    np.testing.assert_array_equal(jaxclar.solve(pixels, 1e-4).Z, jaxclar.solve(floats, 1e-4).Z)
    np.testing.assert_array_equal(floats, pixels)


def test_a_problem_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match=r"needs about .* TB.*jaxclar.cluster"):
        jaxclar.solve(np.ones((2, 10**6)), 1.0, "l1")
