"""`jaxclar.models`: the convex ones against CVXPY, and the others against plain NumPy loops."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxclar
from jaxclar import clustering_error, models, penalties
from tests.helpers import distance, equations, subspaces

pytestmark = pytest.mark.usefixtures("x64")
X = subspaces(0, 10, (8, 8), noise=0.05)[0]
X /= np.linalg.norm(X, axis=0)
N = X.shape[1]
CLUSTERERS = [name for name in models.__all__ if hasattr(getattr(models, name), "__signature__")]


def sum_abs(A):
    return cp.sum(cp.abs(A))


def columns(A):
    return cp.sum(cp.norm(A, axis=0))


def laplacian():
    cosines = abs(X.T @ X) * (1 - np.eye(N))
    near = cosines >= np.sort(cosines, axis=0)[-4]
    return np.diag((near | near.T).sum(axis=0) + 0.01) - (near | near.T)


def latent(Z):
    L = cp.Variable((10, 10))
    return [cp.normNuc(Z) + cp.normNuc(L) + 2 * sum_abs(X - X @ Z - L @ X)]


CONVEX = {
    "latent_lrr": latent,
    "psd_lrr": lambda Z: [cp.normNuc(Z) + 2 * columns(X - X @ Z), Z >> 0, Z == Z.T],
    "lrssc": lambda Z: [
        cp.normNuc(Z) + sum_abs(Z) / 10 + 2 * cp.sum_squares(X - X @ Z),
        cp.diag(Z) == 0,
    ],
    "smr": lambda Z: [
        cp.sum_squares(Z @ np.linalg.cholesky(laplacian())) + 2 * cp.sum_squares(X - X @ Z)
    ],
    "osc": lambda Z: [
        sum_abs(Z) + columns(cp.diff(Z, axis=1)) + 2 * cp.sum_squares(X - X @ Z),
        cp.diag(Z) == 0,
    ],
}


def least(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize("name", CONVEX)
def test_a_convex_model_reaches_cvxpys_minimum(name):
    found = getattr(models, name)(X, 2, lam=2.0)
    ours = least(CONVEX[name](cp.Constant(np.asarray(found.Z)))[0])
    assert found.converged
    assert ours == pytest.approx(least(*CONVEX[name](cp.Variable((N, N)))), rel=1e-3)


@pytest.mark.parametrize("name", CLUSTERERS)
def test_the_defaults_cluster_in_any_units(name):
    data, truth = subspaces(0, 30, (30, 30), 4, noise=0.1)
    with jax.enable_x64(False):  # The examples in the docstrings compile the same programs.
        labels = [getattr(models, name)(c * data, 2).labels for c in (1, 255, 1e-4)]
    assert [clustering_error(truth, one) for one in labels] == [0, 0, 0]


def test_anchors_reach_cvxpys_minimum_with_no_square_matrix():
    found, task = (
        models.anchor_lrr(X, 2, lam=2.0),
        models.Task(X, np.ones(N, bool), 2, jax.random.key(0), 1, 2),
    )
    A, Z = np.asarray(task.draw(200)), cp.Variable((N // 2, N))
    cost = cp.normNuc(Z) + 2 * columns(X - A @ Z)
    expected, Z.value = least(cost), np.asarray(found.Z)
    assert cost.value == pytest.approx(expected, rel=1e-3)
    traced = jax.make_jaxpr(lambda X: models.anchor_lrr(X, 2).labels)(np.zeros((10, 20_000)))
    assert (
        max(getattr(v.aval, "size", 0) for e in equations(traced) for v in e.outvars)
        <= 201 * 20_000
    )


def test_the_views_reach_cvxpys_minimum():
    views, n = [X[:5, ::3], X[5:, ::3]], 6
    Z, (real, imaginary) = (
        [cp.Variable((n, n)) for _ in views],
        (f(np.fft.fft(np.eye(n))) for f in (np.real, np.imag)),
    )
    cost = 2 * columns(cp.vstack([view - view @ one for view, one in zip(views, Z, strict=True)]))
    for f in range(n):  # A complex matrix has half the nuclear norm of its real form.
        re, im = (cp.vstack([part[f] @ one for one in Z]) for part in (real, imaginary))
        cost += cp.normNuc(cp.bmat([[re, -im], [im, re]])) / (2 * n)
    least(cost)
    found = models.tsvd(views, 2, lam=2.0, normalise=False, tol=1e-6)
    assert distance(found.affinity, sum(abs(one.value) + abs(one.value.T) for one in Z)) < 1e-3


def soft(A, threshold):
    return A - np.clip(A, -threshold, threshold)


def test_truncated_lrr_is_as_low_as_a_numpy_loop():
    def cost(Z):
        return (
            np.linalg.svd(Z, compute_uv=False)[4:].sum()
            + np.linalg.norm(X - X @ Z, axis=0).sum() / 2
        )

    (Z, Y1), (E, Y2), mu = np.zeros((2, N, N)), np.zeros((2, *X.shape)), 0.1
    for _ in range(1500):
        U, s, Vt = np.linalg.svd(Z + Y1 / mu)
        J = U * np.r_[s[:4], soft(s[4:], 1 / mu)] @ Vt
        Z = np.linalg.solve(np.eye(N) + X.T @ X, X.T @ (X - E + Y2 / mu) + J - Y1 / mu)
        Q = X - X @ Z + Y2 / mu
        E = Q * np.maximum(1 - 0.5 / mu / np.linalg.norm(Q, axis=0), 0)
        Y1, Y2, mu = Y1 + mu * (Z - J), mu * (Q - E), 1.01 * mu
    found = models.truncated_lrr(X, 2, lam=0.5, free=4)
    assert found.converged
    assert cost(np.asarray(found.Z)) < 1.01 * cost(Z)


def test_s3c_equals_a_numpy_loop():
    Z, W, off, step = np.zeros((N, N)), 1, 1 - np.eye(N), 1 / (8 * np.linalg.norm(X, 2) ** 2)
    for _ in range(2):
        for _ in range(20_000):
            Z = off * soft(Z + 8 * step * X.T @ (X - X @ Z), step * W)
        labels = np.asarray(jaxclar.ncut(abs(Z) + abs(Z.T), 2))
        W = 1 + 3 * (labels[:, None] != labels)
    assert distance(models.s3c(X, 2, lam=4.0, between=3.0, rounds=1, tol=1e-7).Z, Z) < 1e-3


def test_bdr_equals_a_numpy_loop():
    B, apart, inverse = np.zeros((N, N)), 0, np.linalg.inv(np.eye(N) + 2 * X.T @ X)
    for _ in range(4):
        last = B
        for _ in range(100):
            Z = inverse @ (2 * X.T @ X + B)
            B = np.maximum((Z + Z.T) / 4 + last / 2 - apart / 4, 0) * (1 - np.eye(N))
        U = np.linalg.eigh(np.diag(B.sum(axis=0)) - B)[1][:, :2]
        apart = ((U[:, None] - U) ** 2).sum(axis=2) / 2
    assert distance(models.bdr(X, 2, lam=2.0, blocks=1.0, rounds=3, tol=1e-8).Z, Z) < 1e-5


def test_robust_pca_reaches_cvxpys_minimum_and_any_surrogate_recovers():
    rng = np.random.default_rng(0)
    clean = rng.normal(size=(20, 1)) @ rng.normal(size=(1, 25))
    data, L = clean + 9 * (rng.random(clean.shape) < 0.05), cp.Variable(clean.shape)
    cost = cp.normNuc(L) + sum_abs(data - L) / 5
    expected, L.value = least(cost), np.asarray(models.robust_pca(data).L)
    assert cost.value == pytest.approx(expected, rel=1e-3)
    for rank in (penalties.mcp(), penalties.spectral(lambda s: s / (s + 1))):
        found = models.robust_pca(255 * data, rank)
        assert found.converged
        assert max(distance(found.L, 255 * clean), distance(found.S, 255 * (data - clean))) < 0.01


def test_a_sweep_gives_the_labels_of_single_calls_and_passes_views_on():
    views, methods = (
        [X[:5], X[5:]],
        {name: getattr(models, name) for name in ("osc", "anchor_lrr", "tsvd")},
    )
    table = jaxclar.sweep([views], 2, method=methods, lam=[4.0, 20.0])
    for name, lam, labels in zip(*map(table.get, ("method", "lam", "labels")), strict=True):
        np.testing.assert_array_equal(
            labels, methods[name](views if name == "tsvd" else X, 2, lam=lam).labels
        )
    with pytest.raises(ValueError, match="a column for each sample"):
        models.tsvd([X, X[:, 1:]], 2)


def test_a_setting_may_have_the_name_of_an_array_that_is_padded():
    @models.clusterer
    def ridge(task, *, start=10.0, values=1.0, **solver):
        X, first = task.X, dict(Z=task.zeros(len(task.mask), len(task.mask)))

        def objective(Z):
            return values * penalties.fro(Z) + start * penalties.fro(X - X @ Z)

        found = jaxclar.minimise(objective, first, **solver)
        return jaxclar.affinity(found.variables["Z"]), found

    expected = np.linalg.solve(np.eye(N) / 10 + X.T @ X, X.T @ X)
    assert distance(ridge(X, 2).Z, expected) < 1e-3
