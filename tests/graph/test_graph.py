import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from sklearn.cluster import KMeans

import jaxclar
from experiments import numpy_baseline
from jaxclar._graph import neighbours
from jaxclar._graph.edges import Edges
from jaxclar._graph.embedding import embed
from jaxclar._graph.kmeans import kmeans, plus_plus_seeds
from jaxclar._graph.ncut import seeding_draws
from tests.helpers import central, eagerly_and_traced, padded, subspaces, with_spectrum

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("phi", [2, 1.75])
def test_affinity_equals_numpy(phi, rng):
    Z = rng.normal(size=(12, 4)) @ rng.normal(size=(4, 12))
    np.testing.assert_allclose(
        jaxclar.affinity(Z, phi), numpy_baseline.affinity(Z, phi), atol=1e-12
    )


@pytest.mark.parametrize(
    "Z",
    [np.kron(np.eye(2), np.ones((3, 3))), with_spectrum([3.0, 1.0], (6, 6))],
    ids=["blocks", "low rank"],
)
def test_affinity_gradient(Z, rng):
    direction, weights = rng.normal(size=(2, 6, 6))
    expected = central(lambda Z: np.sum(weights * numpy_baseline.affinity(Z)), Z, direction, 1e-7)
    found = jax.grad(lambda Z: jnp.sum(weights * jaxclar.affinity(Z)))(Z)
    assert np.vdot(found, direction) == pytest.approx(expected, rel=1e-5, abs=1e-7)


@eagerly_and_traced
@pytest.mark.parametrize("crowded", [False, True])
def test_the_embedding_equals_numpys(crowded, run):
    path = np.eye(200, k=1) + np.eye(200, k=-1)  # its leading eigenvalues nearly tie
    W = path if crowded else np.kron(np.eye(4), np.ones((50, 50))) + 0.1 * path
    values, Q = np.linalg.eigh(W / np.sqrt(np.outer(W.sum(0), W.sum(0))))
    found = run(lambda W: embed(W, np.ones(200, bool), 4, np.int32(4)))(W)
    np.testing.assert_allclose(found.values, values[:-5:-1], atol=1e-10)
    np.testing.assert_allclose(found.vectors @ found.vectors.T, Q[:, -4:] @ Q[:, -4:].T, atol=1e-5)


@eagerly_and_traced
@pytest.mark.parametrize("n", [50, 300, 1001, 2500])
def test_a_thinned_graph_equals_the_dense_one_thinned(n, run, rng):
    rows = rng.normal(size=(n, 6))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    near = jax.device_get(run(lambda R: neighbours.nearest(R, signed=False, count=9))(rows))
    weights, V = neighbours.edge_weights(near.cosines, neighbours.Style(8), 2), rows[::-1]
    found = run(lambda edges, V: edges.graph() @ V)(Edges(near.samples[:, :-1], weights), V)
    W = (rows @ rows.T) ** 2
    np.fill_diagonal(W, 0)
    W = W * W * (np.partition(W, -8, axis=1)[:, -8:-7] <= W)
    W /= W.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(found, W @ V + W.T @ V, atol=1e-9)


def test_ncut_keeps_a_sparse_affinity_sparse(rng):
    n, truth = 90_000, np.arange(90_000) % 3  # as a matrix, 32 GB
    i = np.tile(np.arange(n), 5)
    W = sparse.coo_array((np.ones(5 * n), (i, (i + 3 * rng.integers(1, n, 5 * n)) % n)), (n, n))
    np.testing.assert_array_equal(jaxclar.ncut(W.astype(np.float32), 3, n_init=2), truth)


@pytest.mark.parametrize("scale", [1e-45, 1e60])
@pytest.mark.parametrize("wide", [False, True])
def test_ncut_ignores_the_scale(scale, wide):
    W = np.kron(np.eye(3), np.ones((20, 20))) + 0.05
    with jax.enable_x64(wide):
        for form in (np.asarray, sparse.csr_array):
            assert jaxclar.ncut(form(scale * W), 3).tolist() == [0] * 20 + [1] * 20 + [2] * 20


@eagerly_and_traced
def test_kmeans_is_as_good_as_scikit_learn(run, rng):
    points = np.repeat(3 * rng.normal(size=(8, 4)), 25, axis=0) + rng.normal(size=(200, 4))
    draws, mask = seeding_draws(jax.random.key(0), 8, 20), np.ones(200, bool)
    labels = np.asarray(run(lambda P: kmeans(P, mask, 8, plus_plus_seeds(P, mask, draws)))(points))
    cost = sum(points[labels == c].var(axis=0).sum() * np.sum(labels == c) for c in range(8))
    assert cost <= 1.001 * KMeans(8, n_init=20, random_state=0).fit(points).inertia_


def test_ncut_equals_numpy_with_and_without_padding():
    X, _ = subspaces(0, 8, (30, 20, 25), dim=3, noise=0.3)
    W = numpy_baseline.affinity(numpy_baseline.solve(X, 2.0).Z)
    labels = jaxclar.ncut(W, 3)
    assert jaxclar.clustering_error(numpy_baseline.ncut(W, 3), labels) == 0
    mask = padded(X, 90)[1]
    big = np.full((90, 90), np.nan)
    big[np.ix_(mask, mask)] = W
    found = jax.jit(lambda W, k: jaxclar.ncut(W, k, mask=mask, max_k=5))(big, 3)
    np.testing.assert_array_equal(found[mask], labels)
    assert (found[~mask] == -1).all()


@pytest.mark.parametrize(
    "W",
    [np.eye(60), np.kron(np.eye(3), np.ones((20, 20))), np.pad(np.ones((59, 59)), (0, 1))],
    ids=["identity", "three blocks", "a zero sample"],
)
def test_degenerate_graphs_give_k_clusters_and_the_same_ones(W):
    first, second = (jaxclar.ncut(W, 2, key=jax.random.key(3)) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert set(first.tolist()) == {0, 1}


def test_negative_affinities_are_refused():
    W = np.ones((60, 60))
    W[1, 2] = -1
    with pytest.raises(ValueError, match=r"W\[1, 2\] is negative"):
        jaxclar.ncut(W, 2)
    assert (jax.jit(lambda W: jaxclar.ncut(W, 2))(W) == -1).all()


def test_clustering_error_equals_the_best_permutation(rng):
    for _ in range(20):
        truth, labels = rng.integers(0, 4, (2, 15))
        best = min(np.mean(np.array(p)[labels] != truth) for p in itertools.permutations(range(4)))
        assert jaxclar.clustering_error(truth, labels) == pytest.approx(best)
    assert jaxclar.clustering_error([0, 0, 0, 0], [0, 0, 1, -1], mask=[1, 1, 1, 0]) == 1 / 3
    with pytest.raises(ValueError, match="one length"):
        jaxclar.clustering_error([0, 1], [0])
