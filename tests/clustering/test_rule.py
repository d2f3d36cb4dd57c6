"""The parts of the automatic rule, each against something that shares no code with it."""

import jax
import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import jaxclar
from jaxclar import cluster, clustering_error
from jaxclar._base import data, factors, loops
from jaxclar._base.sparse import SparseMatrix, order_by
from jaxclar._graph import blocks, likelihood, neighbours
from jaxclar._graph.forms import DenseGraph
from jaxclar._rule import candidates, levels, poll, search, whole
from jaxclar._solver.proxes import error_norms
from jaxclar._stages import voting
from tests.helpers import distance, padded, subspaces, with_spectrum

rng = np.random.default_rng(0)


@pytest.fixture
def graphs(monkeypatch):
    """One entry for each graph that is built."""
    built, build = [], search._build_graph
    monkeypatch.setattr(
        search, "_build_graph", lambda *a, **b: (built.append(1), build(*a, **b))[1]
    )
    return built


def test_clear_data_stop_after_two_graphs_and_others_do_not(graphs):
    for noise, shift, count in ((0.05, 0, 2), (1.2, 0.3, 6), (1.2, 0, 8)):  # symmetry adds twins
        X = subspaces(0, 30, (40,) * 3, 4, noise)[0] + shift
        cluster(X, 3)
        graphs.clear()
        cluster(X, 3)
        assert len(graphs) == count


def test_an_eager_call_and_jit_agree_where_all_the_graphs_vote():
    X = subspaces(0, 30, (40,) * 3, 4, 1.0)[0]
    traced = jax.jit(lambda X: cluster(X, 3).labels)(X)
    assert clustering_error(cluster(X, 3).labels, traced) <= 0.01


@pytest.mark.parametrize("sizes", [(900, 20, 20), (850, 60, 25, 25)])
@pytest.mark.parametrize("seed", range(5))
def test_small_clusters_beside_a_large_one(sizes, seed):
    X, truth = subspaces(seed, 30, sizes, 4, 0.3)
    assert clustering_error(truth, cluster(X, len(sizes)).labels) <= 0.002


def test_near_subspaces_the_whole_affinitys_cut_wins_where_the_thinned_graphs_fail(monkeypatch):
    X, truth = subspaces(0, 30, (90, 30, 30), 4, 0.02)
    cut, noise = search._cut_by_eigenvectors, np.random.default_rng(0).integers(0, 3, 256, np.int32)

    def at_random(edges, goal, **static):
        labels = jax.numpy.where(goal.active, noise, -1)
        pool = cut(edges, goal, **static)
        return pool._replace(pieces=labels, candidates=labels[None], gap=pool.gap * 0)

    monkeypatch.setattr(search, "_cut_by_eigenvectors", at_random)
    assert clustering_error(truth, cluster(X, 3).labels) == 0


def test_the_whole_affinity_is_not_cut_if_a_draw_would_leave_samples_out(monkeypatch):
    monkeypatch.setattr(whole, "_MOST_SAMPLES", 40)
    X, truth = subspaces(0, 30, (25, 25), 3, 0.0)
    V, first = np.float32(np.linalg.svd(X)[2][:6].T), np.arange(50, dtype=np.int32) % 2
    K = factors.Spectrum(
        jax.device_put(V), np.ones((1, 6), "f4"), np.zeros(1, "f4"), np.ones(50, bool)
    )
    pool = candidates.Pool(None, None, first[None, None], None)

    @jax.jit
    def cut(active):
        goal = candidates.make_goal(active, np.int32(2), jax.random.key(0))
        return whole.cut(K, goal, pool, max_k=2, phi=2)

    active = np.arange(50) % 5 > 0
    labels = np.asarray(cut(active))
    assert clustering_error(truth[active], labels[active]) == 0
    assert (labels[~active] == -1).all()
    np.testing.assert_array_equal(cut(np.arange(50) > 8), first)


def test_noisy_subspaces_join_a_sample_to_its_opposite():
    """With signs, the mean error is 40 %."""
    problems = [subspaces(seed, 100, (60,) * 5, 5, 1.8) for seed in range(3)]
    assert np.mean([clustering_error(truth, cluster(X, 5).labels) for X, truth in problems]) < 0.24


def test_two_centred_blobs_are_not_folded_into_one():
    """The best border errs on 2.3 %, and a vote with the subspace graphs in it on 10 %."""
    truth, errors = np.arange(120) % 2, []
    for seed in range(6):
        X = np.random.default_rng(seed).normal(size=(30, 120))
        X[0] += 4 * truth
        errors.append(clustering_error(truth, cluster(X - X.mean(axis=1)[:, None], 2).labels))
    assert np.mean(errors) < 0.06


def test_the_vote_of_z_is_a_ridge_regression_that_leaves_each_sample_out():
    X, labels = rng.normal(size=(8, 30)), rng.integers(0, 3, 30)
    _, s, Vt = np.linalg.svd(X, full_matrices=False)
    Z = factors.Spectrum(Vt.T.astype("f4"), (s**2 / (s**2 + 5))[None], np.zeros(1), None)
    member = np.eye(3)[labels]
    prior, expected = member.mean(axis=0), []
    for i in range(30):
        rest, targets = np.delete(X, i, axis=1), np.delete(member - prior, i, axis=0)
        weights = np.linalg.solve(rest @ rest.T + 5 * np.eye(8), rest @ targets)
        expected.append(prior + X[:, i] @ weights)
    found = poll.Regression(Z, 0, 1.0).support(jax.numpy.asarray(labels, "i4"), 3)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_masked_samples_do_not_change_the_search():
    X = subspaces(0, 30, (300,) * 3, 4, 1.2)[0]
    wider, mask = padded(X, 1100)
    alone, masked = cluster(X, 3).labels, np.asarray(cluster(wider, 3, mask=mask).labels)
    np.testing.assert_array_equal(masked[mask], alone)


def objective(W, labels, charge):
    member = np.eye(labels.max() + 1)[labels]
    inside, volume = np.diag(member.T @ W @ member), W.sum(axis=0) @ member
    return np.sum(inside * np.log(inside / volume**2) + charge * volume * np.log(volume))


@pytest.mark.parametrize("charge", [0, 0.6])
def test_each_merge_is_the_likeliest_one(charge):
    W = rng.random((9, 9)) ** 4
    W = (W + W.T) / (W + W.T).sum()
    found = np.asarray(jax.jit(likelihood.merge)(W.astype(np.float32), charge, 2))
    for k in range(2, 9):
        before = found[k + 1]
        joined = [
            np.unique(np.where(before == j, i, before), return_inverse=True)[1]
            for j in range(k + 1)
            for i in range(j)
        ]
        assert objective(W, found[k], charge) == pytest.approx(
            max(objective(W, one, charge) for one in joined)
        )


def test_moves_mend_spoilt_labels():
    truth = np.repeat(range(3), 30)
    W = (rng.random((90, 90)) < np.where(truth[:, None] == truth, 0.3, 0.02)) * np.tri(90, k=-1)
    spoilt = np.where(np.arange(90) % 6 == 0, (truth + 1) % 3, truth).astype(np.int32)
    graph = DenseGraph(jax.numpy.asarray((W + W.T) / (2 * W.sum()), np.float32))
    mended = jax.jit(lambda labels: likelihood.move(graph, labels, 3, 0.0, 20, np.uint32(0)))(
        spoilt
    )
    np.testing.assert_array_equal(mended, truth)


def test_the_adjusted_rand_index_is_scikit_learns():
    a = rng.integers(0, 4, 200)
    b = np.where(rng.random(200) < 0.6, a, rng.integers(0, 5, 200))
    table = np.histogram2d(a, b, (4, 5))[0].astype(np.float32)
    assert levels._adjusted_rand_index(table) == pytest.approx(adjusted_rand_score(a, b), abs=1e-5)


@pytest.mark.parametrize("shape", [(300, 90), (90, 300)])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_leading_basis_is_numpys_and_keeps_the_tails_energy(shape, form):
    X = with_spectrum(0.8 ** np.arange(90), shape).astype(np.float32)
    given = X if form is np.asarray else SparseMatrix.from_scipy(form(X), np.float32)
    found = jax.jit(lambda X: factors.leading_basis(X, np.int32(20), width=24, complete=False))(
        given
    )
    np.testing.assert_allclose(found.s[:12], 0.8 ** np.arange(12), rtol=1e-3)
    assert not found.s[20:].any()
    left = np.sum((X - (found.U * found.s[None, :]) @ found.V.T) ** 2, axis=0)
    assert distance(found.tail, left) < 0.05


@pytest.mark.parametrize("n", [1, 2, 64, 65])
def test_the_running_total_is_numpys(n):
    counts = np.random.default_rng(n).integers(1, 9, n, np.int32)
    np.testing.assert_array_equal(jax.jit(loops.running_total)(counts), np.cumsum(counts))


@pytest.mark.parametrize("n,bound", [(1000, 7), (70_000, 100_000)])
def test_the_radix_sort_is_a_stable_sort(n, bound):
    keys = rng.integers(0, bound + 1, n).astype(np.int32)
    np.testing.assert_array_equal(
        jax.jit(order_by, static_argnums=1)(keys, bound), np.argsort(keys, kind="stable")
    )


def test_the_cells_find_most_neighbours_among_few_candidates(monkeypatch):
    rows = subspaces(0, 24, (1500,) * 4, 4, 0.1)[0].T.astype(np.float32)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    monkeypatch.setattr(neighbours, "_PROBES", 8)  # of 47 tiles
    found = np.asarray(jax.jit(lambda R: neighbours.nearest(R, approximate=True).samples)(rows))
    exact = np.argsort(-np.abs(rows[::20] @ rows.T), axis=1)[:, 1:9]
    assert np.mean([np.isin(a, b) for a, b in zip(exact, found.T[::20], strict=True)]) > 0.85
    assert len(rows) / 5 > blocks.TILE * 8


def test_rows_that_cells_cannot_divide_get_their_exact_neighbours(monkeypatch):
    rows = np.random.default_rng(0).normal(size=(3000, 64)).astype(np.float32)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    monkeypatch.setattr(neighbours, "_PROBES", 4)
    found = jax.jit(lambda R: neighbours.nearest(R, True, approximate=True).samples)(rows)
    assert np.mean(found[0] == np.argsort(-rows @ rows.T, axis=1)[:, 1]) > 0.999


@pytest.mark.usefixtures("x64")
def test_a_new_entrywise_norm_is_not_taken_to_ignore_rotations(monkeypatch):
    def prox(Q, mu):
        return jax.numpy.maximum(Q - 1 / mu, 0)

    norm = error_norms.Norm(prox, lambda E: E.sum(), degree=1, ignores_rotation=False)
    monkeypatch.setitem(error_norms.NORMS, "positive", norm)
    X = subspaces(0, 12, (25,) * 3, noise=0.2)[0]
    named, own = (jaxclar.solve(X, 0.3, one, max_iter=30) for one in ("positive", prox))
    assert distance(named.Z, np.asarray(own.Z)) < 1e-6


def test_a_wide_kernel_leaves_a_small_cluster_its_samples():
    labels = np.repeat([0, 1], [300, 10])
    codes = (np.array([[1, 0.0], [0.25, 0.97]])[labels] + 0.01 * rng.normal(size=(310, 2))).astype(
        "f4"
    )
    ballots = np.eye(2, dtype="f4")[labels]
    plain, levelled = (
        voting.vote(codes, codes, ballots, kernel=voting.Kernel(2, True, one)).labels
        for one in (False, True)
    )
    assert not plain.any()
    np.testing.assert_array_equal(levelled, labels)


def test_the_columns_of_a_very_wide_matrix_get_numpys_lengths():
    X = rng.normal(size=(5, 70_000)).astype(np.float32)
    lengths, largest = jax.jit(lambda X: (data.lengths(X), data.largest_entries(X)))(X)
    np.testing.assert_allclose(lengths, np.linalg.norm(X, axis=0), rtol=1e-5)
    np.testing.assert_array_equal(largest, np.abs(X).max(axis=0))
