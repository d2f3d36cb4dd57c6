"""The general solver, against CVXPY, closed forms, finite differences and invariances."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxclar
from jaxclar import Status, minimise
from jaxclar import penalties as P
from jaxclar.penalties import fro, l1, l21, nuclear
from tests.helpers import central, compilations, distance, equations, factorised_shapes, subspaces

pytestmark = pytest.mark.usefixtures("x64")
X = subspaces(0, 8, (7, 7), noise=0.2)[0]
SEEN = np.random.default_rng(0).random(X.shape) < 0.7
SHAPES = dict(Z=(14, 14), L=(8, 8), E=(8, 14), w=(14,), T=(2, 14, 14))
CHAIN = np.eye(14, k=1) + np.eye(14, k=-1)
FOURIER = np.fft.fft(np.eye(14))


def zeros(names, dtype=float):
    return {name: np.zeros(SHAPES[name], dtype) for name in names}


def lrr(Z, X, lam):
    return nuclear(Z) + lam * l21(X - X @ Z)


def latent(Z, L, X, lam):
    return nuclear(Z) + nuclear(L) + lam * l1(X - X @ Z - L @ X)


def sum_abs(A):
    return cp.sum(cp.abs(A))


def columns(A):
    return cp.sum(cp.norm(A, axis=0))


def moduli(A, M):
    return columns(cp.vstack([cp.vec(A @ part, order="C") for part in (M.real, M.imag)]))


# The variables, the objective, and the same for CVXPY with its constraints.
CONVEX = {
    "LRR": ("Z", lambda Z: lrr(Z, X, 1.0), lambda Z: [cp.normNuc(Z) + columns(X - X @ Z)]),
    "latent LRR": (
        "ZL",
        lambda Z, L: latent(Z, L, X, 0.5),
        lambda Z, L: [cp.normNuc(Z) + cp.normNuc(L) + sum_abs(X - X @ Z - L @ X) / 2],
    ),
    "SSC": (
        "Z",
        lambda Z: l1(Z) + 9 * fro(X - X @ Z) + P.zero_diagonal(Z),
        lambda Z: [sum_abs(Z) + 9 * cp.sum_squares(X - X @ Z), cp.diag(Z) == 0],
    ),
    "differences": (
        "Z",
        lambda Z: l1(Z) + l21(Z[:, 1:] - Z[:, :-1]) + 9 * fro(X - X @ Z),
        lambda Z: [sum_abs(Z) + columns(cp.diff(Z, axis=1)) + 9 * cp.sum_squares(X - X @ Z)],
    ),
    "two errors": (
        "ZE",
        lambda Z, E: nuclear(Z) + l1(E) / 4 + 3 * fro(X - X @ Z - E),
        lambda Z, E: [cp.normNuc(Z) + sum_abs(E) / 4 + 3 * cp.sum_squares(X - X @ Z - E)],
    ),
    "a mask and a transpose": (
        "Z",
        lambda Z: nuclear(Z) + l1(jnp.where(SEEN, X - X @ Z, 0)) + l1(Z - Z.T) / 9,
        lambda Z: [cp.normNuc(Z) + sum_abs(cp.multiply(SEEN, X - X @ Z)) + sum_abs(Z - Z.T) / 9],
    ),
    "rows of a stack, on the right": (
        "L",
        lambda L: l21(jnp.hstack([L, 2 * L[:, ::-1]]).T) + 4 * l1(X - L @ X),
        lambda L: [5**0.5 * columns(L.T) + 4 * sum_abs(X - L @ X)],
    ),
    "an FFT": (
        "E",
        lambda E: l1(jnp.fft.fft(E)) / 9 + fro(X - E),
        lambda E: [moduli(E, FOURIER) / 9 + cp.sum_squares(X - E)],
    ),
    "semidefinite, with a plain number": (
        "Z",
        lambda Z: jnp.trace(Z) + l21(X - X @ Z) + P.semidefinite(Z) + 2.0,
        lambda Z: [cp.trace(Z) + columns(X - X @ Z) + 2, Z >> 0, Z == Z.T],
    ),
    "a vector on the simplex": (
        "w",
        lambda w: P.huber(0.1)(X @ w - 0.3) + P.simplex(w) + fro(jnp.cumsum(w)[:5]),
        lambda w: [
            cp.sum(cp.huber(X @ w - 0.3, 0.1)) / 2 + cp.sum_squares(cp.cumsum(w)[:5]),
            w >= 0,
            cp.sum(w) == 1,
        ],
    ),
    "completion, with a weight of 0": (
        "E",
        lambda E: nuclear(E) + P.zero(SEEN * (X - E)) + 0 * l1(E) + 0 * P.nonnegative(E),
        lambda E: [cp.normNuc(E), cp.multiply(SEEN, X - E) == 0],
    ),
    "weights and a graph": (
        "Z",
        lambda Z: (
            P.entrywise(lambda e, W: W * e, 1 + CHAIN)(Z) / 9 + P.graph(CHAIN)(Z) + l1(X - X @ Z)
        ),
        lambda Z: [
            sum_abs(cp.multiply(1 + CHAIN, Z)) / 9
            + cp.sum_squares(cp.diff(Z, axis=1))
            + sum_abs(X - X @ Z)
        ],
    ),
}


@pytest.mark.parametrize("name", CONVEX)
def test_convex_models_reach_cvxpys_minimum(name):
    names, ours, theirs = CONVEX[name]
    unknowns = {one: cp.Variable(SHAPES[one]) for one in names}
    cost, *constraints = theirs(**unknowns)
    least = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    sol = minimise(ours, zeros(names))
    for one in names:
        unknowns[one].value = np.asarray(sol.variables[one])
    assert sol.converged
    assert max(sol.residuals) < 1e-3
    assert sol.objective == pytest.approx(cost.value, rel=1e-6)
    assert sol.objective == pytest.approx(float(least), rel=1e-3)
    assert all(np.max(one.violation()) < 1e-3 for one in constraints)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_neither_the_units_nor_the_precision_matter(dtype):
    def scaled(Z, L, X, lam, size):
        return size * latent(Z, L, X, lam)

    least = minimise(scaled, zeros("ZL"), dict(X=X, lam=0.5, size=1), tol=1e-6).objective
    for unit, size in ((1, 1), (255, 1), (1e-4, 1e6), (4095, 1e-6)):
        args = dict(X=(unit * X).astype(dtype), lam=0.5 / unit, size=size)
        sol = minimise(scaled, zeros("ZL", dtype), args)
        assert (sol.converged, sol.variables["L"].dtype, sol.objective.dtype) == (
            True,
            dtype,
            dtype,
        )
        assert sol.objective / size == pytest.approx(float(least), rel=1e-3)


def test_sums_of_squares_are_one_solve_in_any_shape():
    def ridge(T, others):
        return (
            fro(T) + 5 * fro(X[None] - X[None] @ T) + fro(others[0] - T[0, 0]) + fro(others[1] - 3)
        )

    sol = minimise(ridge, zeros("T") | dict(others=[np.zeros(14), 0.0]), tol=1e-9)
    expected = np.linalg.solve(X.T @ X + np.eye(14) / 5, X.T @ X)
    assert distance(sol.variables["T"], np.stack([expected] * 2)) < 1e-8
    assert sol.variables["others"][1] == pytest.approx(3)
    sol = minimise(lambda Z: fro(Z) + 5 * fro(X - X @ Z), zeros("Z"))
    assert distance(sol.variables["Z"], expected) < 1e-12
    assert (sol.converged, sol.n_iter, sol.splits) == (True, 2, [])


def test_the_row_space_spares_every_square_decomposition():
    shapes = factorised_shapes(lambda X: minimise(lrr, zeros("Z"), dict(X=X, lam=1.0)).objective, X)
    assert max(map(min, shapes)) == 8


def test_new_numbers_and_new_closures_compile_nothing_and_are_never_stale():
    def solved(lam):
        return minimise(lambda Z, lam: lrr(Z, data, lam), zeros("Z"), dict(lam=lam)).objective

    data = X
    first = solved(1.0)
    with compilations() as events:
        data = 2 * X
        assert solved(0.5) == pytest.approx(float(first), rel=1e-9)
        assert float(solved(1)) > float(first) * 1.01
    assert not events


def test_an_integer_may_be_an_index():
    sol = minimise(lambda w, k: fro(w - 1) + P.zero(w[:k]), zeros("w"), dict(k=3))
    np.testing.assert_allclose(sol.variables["w"], np.arange(14) >= 3, atol=1e-3)


def test_a_solution_starts_the_next_call():
    run = functools.partial(minimise, latent, tol=1e-5)
    first = run(zeros("ZL"), dict(X=X, lam=0.5))
    assert (
        run(first, dict(X=X, lam=0.5)).n_iter
        < 5
        < 20
        < run(first.variables, dict(X=X, lam=0.5)).n_iter
    )
    warm, cold = (
        run(start, dict(X=255 * X[::-1], lam=0.7 / 255)) for start in (first, zeros("ZL"))
    )
    assert warm.converged
    assert warm.objective == pytest.approx(float(cold.objective), rel=1e-4)
    with pytest.raises(ValueError, match="other terms"):
        minimise(lambda Z, L: l1(Z - 1) + l1(L), first)


def test_the_history_ends_at_the_result_and_the_limit_is_not_convergence():
    sol = minimise(lrr, zeros("Z"), dict(X=X, lam=1.0), tol=0, max_iter=15, history=True)
    assert (sol.status, sol.converged, sol.n_iter) == (Status.MAX_ITER, False, 15)
    assert sol.history.objective[-1] == pytest.approx(float(lrr(sol.variables["Z"], X, 1.0).value))
    assert sol.history.residuals.dual[-1] == pytest.approx(sol.residuals.dual)
    assert sol.history.objective[0] == pytest.approx(np.linalg.norm(X, axis=0).sum())


def test_constraints_that_cannot_both_hold_never_converge():
    sol = minimise(lambda w: fro(w) + P.simplex(w) + P.nonnegative(-w), zeros("w"), max_iter=300)
    assert not sol.converged


def test_vmap_equals_single_calls_and_isolates_bad_members():
    stack, lams = np.stack([X, 3 * X, X, np.nan * X]), np.array([1.0, 0.1, -1.0, 1.0])
    batch = jax.jit(jax.vmap(lambda X, lam: minimise(lrr, zeros("Z"), dict(X=X, lam=lam))))(
        stack, lams
    )
    for i in range(2):
        single = minimise(lrr, zeros("Z"), dict(X=stack[i], lam=lams[i]))
        assert batch.n_iter[i] == single.n_iter
        assert distance(batch.variables["Z"][i], single.variables["Z"]) < 1e-9
    assert batch.status[2:].tolist() == [Status.INVALID_ARGUMENT, Status.INVALID_DATA]
    assert np.isnan(batch.variables["Z"][2:]).all()


def test_a_nonconvex_model_ends_at_a_stationary_point():
    sol = minimise(lambda Z: P.logdet(Z) + P.cauchy(0.2)(X - X @ Z), zeros("Z"), tol=1e-8)
    Z = np.asarray(sol.variables["Z"])
    E = X - X @ Z
    pulls = 2 * Z @ np.linalg.inv(np.eye(14) + Z.T @ Z), X.T @ (2 * E / (0.04 + E * E))
    assert sol.converged
    assert distance(*pulls) < 1e-6


def test_a_count_is_taken_of_the_copy():
    sol = minimise(lambda E: P.rank(E) + 2 * fro(X - E), dict(E=X))
    s = np.linalg.svd(X, compute_uv=False)
    assert sol.objective == pytest.approx(np.minimum(1, 2 * s * s).sum(), rel=1e-3)


def box(top):
    return P.custom(lambda A, top: 0.0, lambda A, mu, top: jnp.minimum(A, top), top)


SMOOTH = {
    "in the row space": ("Z", lambda Z, X, c: lrr(Z, X, 2 * c)),
    "a shared term": (
        "ZE",
        lambda Z, E, X, c: nuclear(Z) + c / 4 * l21(E) + 3 * c * fro(X - X @ Z - E),
    ),
    "two sides": ("Z", lambda Z, X, c: P.huber(c / 9)(Z) + P.graph(c * CHAIN)(Z) + fro(X - X @ Z)),
    "conjugate gradients": ("Z", lambda Z, X, c: P.logdet(Z) + c * 9 * fro(SEEN * (X - X @ Z))),
    "a constraint's parameter": ("E", lambda E, X, c: nuclear(E) / 9 + fro(X - E) + box(c / 2)(E)),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_gradients_match_finite_differences(name):
    names, objective = SMOOTH[name]
    rng = np.random.default_rng(1)
    dX, weights = rng.normal(size=X.shape), rng.normal(size=SHAPES[names[0]])

    @jax.jit
    @functools.partial(jax.value_and_grad, argnums=(0, 1))
    def loss(X, c):
        sol = minimise(objective, zeros(names), dict(X=X, c=c), tol=1e-11)
        return jnp.sum(weights * sol.variables[names[0]]) + sol.objective

    by_X, by_c = loss(X, 0.5)[1]
    assert np.vdot(by_X, dX) == pytest.approx(central(lambda A: loss(A, 0.5)[0], X, dX), rel=1e-4)
    assert by_c == pytest.approx(central(lambda c: loss(X, c)[0], 0.5, 1), rel=1e-4)


def test_forward_mode_at_a_weight_of_zero():
    def shrunk(weight):
        return minimise(lambda E: fro(X - E) + weight * l1(E), zeros("E"), tol=1e-9).variables["E"]

    E, slope = jax.jvp(shrunk, (0.0,), (1.0,))
    assert distance(E, X) < 1e-8
    assert distance(slope, -np.sign(X) / 2) < 1e-4


def test_a_second_derivative_is_refused():
    def least(lam):
        return minimise(lrr, zeros("Z"), dict(X=X, lam=lam)).objective

    with pytest.raises(ValueError, match="first derivatives only"):
        jax.grad(jax.grad(least))(1.0)


def test_a_gradient_stores_no_iterations():
    def loss(X):
        return minimise(lrr, zeros("Z"), dict(X=X, lam=1.0), max_iter=7777).variables["Z"].sum()

    found = list(equations(jax.make_jaxpr(jax.grad(loss))(X)))
    assert "scan" not in {equation.primitive.name for equation in found}
    assert max(v.aval.size for equation in found for v in equation.outvars) < 10**5


@pytest.mark.parametrize(
    "objective,message",
    [
        (
            lambda Z: nuclear(Z) + l1(X - X @ Z @ Z),
            "term 2 of the objective, l1, is not affine in Z",
        ),
        (lambda Z: fro(jax.nn.relu(Z)), "term 1 .* fro, is not affine in Z: .*`max`"),
        (lambda Z: l1(jnp.sign(Z)), "not affine"),
        (lambda Z: l1(Z.astype(int)), "not affine"),
        (lambda Z: l1(1 / (Z + 1)), "not affine"),
        (lambda Z: l1(jax.lax.stop_gradient(Z)), "not affine"),
        (lambda Z: l1(Z) + jnp.sum(Z**2), "term 2 .* a plain number, is not affine"),
        (lambda Z: Z.sum() * l1(Z), "weight or a parameter that depends on Z"),
        (lambda Z: l1(Z) * l1(Z), "cannot be multiplied"),
        (lambda Z: l1(Z) - fro(Z), "weight of a penalty must be"),
        (lambda Z: l1(Z) + fro, "a penalty that is called"),
        (lambda Z: jnp.sum(Z), "must return a sum of penalties"),
        (lambda Z: l1(X), "does not depend on Z"),
        (lambda Z: nuclear(Z[0]), "nuclear acts on a matrix"),
        (lambda Z: l1(Z - np.nan), "NaN or Inf"),
    ],
)
def test_a_bad_objective_is_named(objective, message):
    with pytest.raises(ValueError, match=message):
        minimise(objective, zeros("Z"))


@pytest.mark.parametrize(
    "changes,message",
    [
        (dict(args=dict(X=np.nan * X, lam=1.0)), "X holds NaN or Inf"),
        (dict(args=dict(X=X, lam=-1.0)), "negative weight"),
        (dict(args=dict(X=X, lam=1.0, Z=X)), "Z is in both"),
        (dict(start=np.zeros((14, 14))), "start must be a dictionary"),
        (dict(start=zeros("Z", complex)), "Z must start as a real array"),
        (dict(tol=-1), "tol must"),
        (dict(history=True, max_iter=10**9), "lower max_iter"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        minimise(lrr, **dict(start=zeros("Z"), args=dict(X=X, lam=1.0)) | changes)


def test_exact_solves_the_model_of_solve():
    least = minimise(lrr, zeros("Z"), dict(X=X, lam=1.0), tol=1e-6).objective
    sol = jaxclar.solve(255 * X, 1 / 255, "l21", rank="nuclear", exact=True, history=True)
    assert sol.converged
    assert lrr(sol.Z, X, 1.0).value == pytest.approx(float(least), rel=1e-3)
    assert sol.history.objective[sol.n_iter - 1] == pytest.approx(float(least), rel=1e-3)
    assert distance(sol.E, 255 * (X - X @ sol.Z)) < 1e-12


def test_exact_on_scalars_is_the_minimum_with_its_derivative():
    def by_solve(X, lam):
        return jaxclar.solve(X, lam, exact=True).Z

    def general(X, lam):
        objective = lambda Z: P.logdet(Z) + lam * fro(X - X @ Z)  # noqa: E731
        return minimise(objective, zeros("Z"), tol=1e-10).variables["Z"]

    found, expected = (jax.jvp(f, (X, 3.0), (X[::-1], 1.0)) for f in (by_solve, general))
    assert max(map(distance, found, expected)) < 1e-6
