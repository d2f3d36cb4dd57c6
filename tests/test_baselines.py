import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy.linalg import subspace_angles

import jaxclar
from jaxclar import baselines
from jaxclar.baselines._lrsc import _threshold
from jaxclar.baselines._ssc import _keep_share
from tests.helpers import distance, padded, subspaces

pytestmark = pytest.mark.usefixtures("x64")
X, TRUTH = subspaces(0, 10, (8, 8), noise=0.1)
N = X.shape[1]


def minimum(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)


def test_lrr_on_clean_data_is_the_shape_interaction_matrix():
    clean, _ = subspaces(0, 10, (8, 8), noise=0)
    V = np.linalg.svd(clean)[2][:4].T
    assert distance(baselines.lrr(clean, 2, lam=100.0).Z, V @ V.T) < 1e-6


def test_lrr_reaches_the_objective_of_cvxpy():
    Z = cp.Variable((N, N))
    objective = cp.normNuc(Z) + 0.7 * cp.sum(cp.norm(X - X @ Z, axis=0))
    best = minimum(objective)
    out = baselines.lrr(X, 2, lam=0.7, mu0=0.1, gamma=1.02)
    Z.value = np.asarray(out.Z)
    assert out.converged
    assert objective.value == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("outliers", [False, True])
@pytest.mark.parametrize("affine", [False, True])
def test_ssc_reaches_the_objective_of_cvxpy(affine, outliers):
    Z, c = cp.Variable((N, N)), np.abs(X.T @ X - np.diag((X * X).sum(0))).max(axis=0).min()
    if outliers:
        misfit = 20 / np.abs(X).sum(axis=0).max() * cp.sum(cp.abs(X - X @ Z))
    else:
        misfit = 10 / c * cp.sum_squares(X - X @ Z)
    objective = cp.sum(cp.abs(Z)) + misfit
    best = minimum(objective, cp.diag(Z) == 0, *[cp.sum(Z, axis=0) == 1] * affine)
    out = baselines.ssc(X, 2, affine=affine, outliers=outliers, max_iter=3000, tol=1e-9)
    Z.value = np.asarray(out.Z)
    assert objective.value == pytest.approx(best, rel=1e-3)


def test_ssc_keeps_the_fewest_entries_that_reach_the_share():
    A = np.random.default_rng(0).uniform(size=(20, 5))
    expected = (np.cumsum(-np.sort(-A, axis=0), axis=0) < 0.7 * A.sum(axis=0)).sum(axis=0) + 1
    np.testing.assert_array_equal((_keep_share(A, np.float64(0.7)) > 0).sum(axis=0), expected)


def test_lrsc_is_a_stationary_point():
    Z = np.asarray(baselines.lrsc(X, 2, tau=5.0).Z)
    pull = 5 * X.T @ (X - X @ Z)  # must be a subgradient of the nuclear norm at Z
    values, V = np.linalg.eigh(Z)
    assert 0 < np.sum(values > 1e-9) < 10
    np.testing.assert_allclose(pull @ V[:, values > 1e-9], V[:, values > 1e-9], atol=1e-9)
    assert np.linalg.norm(pull, 2) <= 1 + 1e-9


@pytest.mark.parametrize("alpha,tau", [(3.0, 1.0), (0.5, 8.0), (100.0, 0.3)])
def test_lrsc_thresholds_to_the_global_minimum(alpha, tau):
    s, t = np.linspace(0, 5, 41), np.linspace(1e-9, 5, 50_001)
    cost = np.where(t > tau**-0.5, 1 - 1 / (2 * tau * t * t), tau * t * t / 2)
    best = t[(alpha / 2 * (s[:, None] - t) ** 2 + cost).argmin(axis=1)]
    np.testing.assert_allclose(jax.jit(_threshold)(s, alpha, tau), best, atol=1e-3)


def test_lrsc_separates_gross_errors():
    clean, truth = subspaces(0, 60, (30, 30), noise=0)
    errors = (np.eye(60) - np.eye(60)[::-1])[np.random.default_rng(1).permutation(60)]
    out = baselines.lrsc(clean + errors, 2, tau=1.0, lam=0.1, gamma=1.2)
    np.testing.assert_array_equal(np.abs(out.E) > 0.3, errors != 0)
    np.testing.assert_array_equal(out.labels, truth)


@pytest.mark.parametrize("m,dim", [(10, 2), (10, 3), (25, 2)])
def test_lsa_agrees_with_scipys_angles(m, dim):
    data, _ = subspaces(0, m, (8, 8), noise=0.1)
    unit = data / np.linalg.norm(data, axis=0)
    nearest = np.argsort(-np.abs(unit.T @ unit), axis=1)[:, :5]
    bases = [np.linalg.svd(unit[:, row])[0][:, :dim] for row in nearest]
    expected = [[np.exp(-np.sum(np.sin(subspace_angles(A, B)) ** 2)) for A in bases] for B in bases]
    np.testing.assert_allclose(baselines.lsa(data, 2, neighbours=4, dim=dim).affinity, expected)


@pytest.mark.parametrize(
    "method,settings",
    [
        (baselines.lrr, dict(lam=1.0)),
        (baselines.ssc, dict(outliers=True)),
        (baselines.lrsc, dict(tau=5.0)),
        (baselines.lsa, dict(neighbours=3, dim=2, project=2)),
    ],
)
def test_float32_padding_vmap_and_batches(method, settings):
    single = X.astype(np.float32)
    data, mask = padded(single, 20, rows=2)
    run = jax.jit(jax.vmap(lambda X, mask: method(X, 2, mask=mask, **settings)))
    out = run(np.stack([data, data]), np.stack([mask, mask | True]))
    np.testing.assert_array_equal(out.labels[0, mask], TRUTH)
    assert out.status[1] == jaxclar.Status.INVALID_DATA
    assert out.affinity.dtype == np.float32
    expected = method(single, 2, **settings).affinity
    np.testing.assert_allclose(out.affinity[0][np.ix_(mask, mask)], expected, atol=5e-3)
    zero = np.pad(single, ((0, 0), (0, 1)))
    (outcome,) = jaxclar.cluster_many([zero], 2, method=method, **settings)
    np.testing.assert_array_equal(outcome.labels[:N], TRUTH)
