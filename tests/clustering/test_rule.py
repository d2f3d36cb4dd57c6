"""The parts of the automatic rule, each against something that shares no code with it."""

import jax
import numpy as np
import pytest
from scipy import sparse

from jaxclar import Status, cluster, clustering_error
from jaxclar._arrays import columns, draws, factors
from jaxclar._consensus import cuts, graphs, likelihood, vote
from jaxclar._graph import cells, embedding, neighbours, out_of_sample
from jaxclar._runtime import compilation
from tests.helpers import distance, eagerly_and_traced, padded, subspaces, with_spectrum

LIKELY = dict(signed=False, count=17, approximate=True)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_neighbours_at_right_angles_stay_distinct_behind_a_callback():
    rows = np.repeat(np.eye(40, dtype=np.float32), 2, axis=0)

    def search(rows):
        return neighbours.nearest(np.asarray(rows), signed=True, count=6).samples.astype(np.int32)

    found = jax.jit(lambda R: jax.pure_callback(search, search(rows), R))(rows)
    np.testing.assert_array_equal(found, search(rows))
    assert all(len(set(row)) == 6 for row in found.tolist())


def test_clear_data_get_two_graphs_and_others_more(monkeypatch):
    built, build = [], graphs.Tools.graph
    monkeypatch.setattr(graphs.Tools, "graph", lambda *a: (built.append(1), build(*a))[1])
    for noise, shift, counts in ((0.05, 0, [2]), (2, 0.3, [4, 5]), (2, 0, [9, 10, 11])):
        built.clear()
        cluster(subspaces(0, 90, (40,) * 3, 4, noise)[0] + shift, 3)
        assert len(built) in counts  # Symmetry doubles them, and subspaces that meet add one.


def test_an_eager_call_and_jit_agree_in_every_branch():
    traced = jax.jit(lambda X: cluster(X, 3))
    for noise, shift in ((0.05, 0), (1.0, 0.3), (1.0, 0)):
        X = subspaces(0, 90, (40,) * 3, 4, noise)[0] + shift
        eager, found = cluster(X, 3), traced(X)
        assert clustering_error(eager.labels, found.labels) <= 0.01
        assert found.trust == pytest.approx(float(eager.trust), abs=0.02)
        assert distance(found.affinity, np.asarray(eager.affinity)) < 0.02


def test_compiling_the_heavy_stages_changes_no_label(monkeypatch):
    X, settings = subspaces(0, 30, (200,) * 3, 4, 0.3)[0], {"route": "landmarks", "landmarks": 150}
    expected = cluster(X, 3, **settings).labels
    monkeypatch.setattr(compilation, "_LARGE_ON_A_CPU", 0)
    np.testing.assert_array_equal(cluster(X, 3, **settings).labels, expected)


@pytest.mark.parametrize("lam", ["auto", 5.0])
def test_an_eigensolver_that_fails_is_reported(monkeypatch, lam):
    for module in (embedding, cuts):
        monkeypatch.setattr(module, "eigh", lambda A: (np.nan * A[0], np.nan * A))
    found = cluster(subspaces(0, 30, (30,) * 3, 4, 0.05)[0], 3, lam)
    assert (found.status, set(found.labels.tolist())) == (Status.DIVERGED, {-1})


@pytest.mark.parametrize("sizes", [(900, 20, 20), (850, 60, 25, 25)])
@pytest.mark.parametrize("seed", range(5))
def test_small_clusters_beside_a_large_one(sizes, seed):
    X, truth = subspaces(seed, 30, sizes, 4, 0.3)
    assert clustering_error(truth, cluster(X, len(sizes)).labels) <= 0.002


def test_near_subspaces_merged_segments_win_where_the_spectral_cuts_fail(monkeypatch, rng):
    X, truth = subspaces(0, 30, (90, 30, 30), 4, 0.02)
    cut, noise = cuts.spectral_cut, rng.integers(0, 3, 150)
    monkeypatch.setattr(cuts, "spectral_cut", lambda *given: cut(*given)._replace(labels=noise))
    assert clustering_error(truth, cluster(X, 3).labels) == 0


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


def test_partitions_with_a_giant_cluster_do_not_drain_the_others():
    """One partition is right. The others find only a tight group in each of two classes."""
    ring = np.repeat(np.arange(5), (200, 30, 30, 6, 6))
    truth, giant = np.int32([0, 1, 2, 1, 2])[ring], np.int32([0, 0, 0, 1, 2])[ring]
    ends = np.concatenate([np.roll(np.flatnonzero(ring == c), 1) for c in range(5)])
    weights = np.full((len(truth), 1), 0.5 / len(truth), np.float32)
    cut = cuts.Cut(graphs.Graph(None, 2 * weights[:, 0], ends[:, None], weights), truth, 1, 1, None)
    voters = [truth] + [giant] * 30
    assert clustering_error(truth, vote.consensus([cut], [voters], None)) == 0
    assert clustering_error(truth, vote.vote(truth, voters, np.ones(31), None)) > 0


def test_an_even_split_that_no_two_graphs_repeat_loses_to_uneven_clusters(monkeypatch, rng):
    """Each graph has its own halves of the large class, which all the graphs cut cleanly."""
    clique = np.repeat(np.arange(44), 5)
    truth, ends = (
        np.int32([0] * 40 + [1, 1, 2, 2])[clique],
        np.roll(np.arange(220).reshape(-1, 5), 1, 1),
    )
    weights = np.full((220, 1), 0.5 / 220, np.float32)
    cut = cuts.Cut(
        graphs.Graph(None, 2 * weights[:, 0], ends.reshape(-1, 1), weights), truth, 1, 1, None
    )
    voters = [[truth, np.r_[rng.permutation(40) % 2, [2] * 4][clique]] for _ in range(4)]
    assert clustering_error(truth, vote.consensus([cut] * 4, voters, None)) == 0
    monkeypatch.setattr(vote, "_MOST_DOUBT", np.inf)
    assert clustering_error(truth, vote.consensus([cut] * 4, voters, None)) > 0.2


def test_the_vote_of_z_is_a_ridge_regression_that_leaves_each_sample_out(rng):
    X, labels = rng.normal(size=(8, 30)), rng.integers(0, 3, 30)
    _, s, Vt = np.linalg.svd(X, full_matrices=False)
    Z = graphs.Factor(Vt.T, s**2 / (s**2 + 5))
    member = np.eye(3)[labels]
    prior, expected = member.mean(axis=0), []
    for i in range(30):
        rest, targets = np.delete(X, i, axis=1), np.delete(member - prior, i, axis=0)
        weights = np.linalg.solve(rest @ rest.T + 5 * np.eye(8), rest @ targets)
        expected.append(X[:, i] @ weights)
    np.testing.assert_allclose(vote.predicted_by(Z, labels, 3), expected, atol=1e-5)


def test_masked_samples_do_not_change_the_search():
    X, truth = subspaces(0, 30, (300,) * 3, 4, 1.2)
    wider, mask = padded(X, 1100)
    alone, masked = cluster(X, 3).labels, np.asarray(cluster(wider, 3, mask=mask).labels)
    assert clustering_error(alone, masked[mask]) < 0.01 < clustering_error(truth, alone)
    assert (masked[~mask] == -1).all()


def objective(W, labels, penalty):
    member = np.eye(labels.max() + 1)[labels]
    inside, volume = np.diag(member.T @ W @ member), W.sum(axis=0) @ member
    return np.sum(inside * np.log(inside / volume**2) + penalty * volume * np.log(volume))


@pytest.mark.parametrize("penalty", [0, 0.6])
def test_each_merge_is_the_likeliest_one(penalty, rng):
    W = rng.random((9, 9)) ** 4
    W = (W + W.T) / (W + W.T).sum()
    found = likelihood.merge(W, penalty, 2)
    for k in range(2, 9):
        before = found[k + 1]
        joined = [
            np.unique(np.where(before == j, i, before), return_inverse=True)[1]
            for j in range(k + 1)
            for i in range(j)
        ]
        assert objective(W, found[k], penalty) == pytest.approx(
            max(objective(W, one, penalty) for one in joined)
        )


def test_moves_mend_spoilt_labels(rng):
    truth = np.repeat(range(3), 30)
    W = (rng.random((90, 90)) < np.where(truth[:, None] == truth, 0.3, 0.02)) * np.tri(90, k=-1)
    spoilt = np.where(np.arange(90) % 6 == 0, (truth + 1) % 3, truth).astype(np.int32)
    W = sparse.csr_array((W + W.T) / (2 * W.sum()))
    mended = likelihood.move(graphs.Graph(W, W.sum(axis=1), None, None), spoilt, 0)
    np.testing.assert_array_equal(mended, truth)


def test_the_draws_are_normal_and_ignore_padding_and_the_library():
    mask = np.arange(3000) % 3 > 0
    found = draws.normal(np.ones(2000, bool), 30, 5)
    np.testing.assert_allclose(found.T @ found / 2000, np.eye(30), atol=0.12)
    np.testing.assert_array_equal(
        jax.jit(lambda mask: draws.normal(mask, 30, 5))(mask)[mask], found
    )


@pytest.mark.parametrize("shape", [(300, 90), (90, 300)])
@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_the_leading_basis_is_numpys_and_keeps_the_tails_energy(shape, form):
    X = with_spectrum(0.8 ** np.arange(90), shape).astype(np.float32)
    found = factors.leading_basis(form(X), width=20)
    np.testing.assert_allclose(found.s[:12], 0.8 ** np.arange(12), rtol=1e-3)
    left = np.sum((X - (found.U * found.s[None, :]) @ found.V.T) ** 2, axis=0)
    assert distance(found.tail, left) < 0.05


@eagerly_and_traced
def test_the_cells_find_most_neighbours_among_few_candidates(monkeypatch, run):
    rows = subspaces(0, 24, (1500,) * 4, 4, 0.1)[0].T.astype(np.float32)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    monkeypatch.setattr(neighbours, "_PROBES", 8)  # of 47 tiles
    found = np.asarray(run(lambda R: neighbours.nearest(R, **LIKELY).samples)(rows))
    exact = np.argsort(-np.abs(rows[::20] @ rows.T), axis=1)[:, 1:9]
    assert np.mean([np.isin(a, b) for a, b in zip(exact, found[::20], strict=True)]) > 0.85
    assert len(rows) / 5 > cells.TILE * 8


def test_rows_that_cells_cannot_divide_get_their_exact_neighbours(monkeypatch):
    rows = np.random.default_rng(0).normal(size=(3000, 64)).astype(np.float32)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    monkeypatch.setattr(neighbours, "_PROBES", 4)
    found = neighbours.nearest(rows, **LIKELY | {"signed": True}).samples
    assert np.mean(found[:, 0] == np.argsort(-rows @ rows.T, axis=1)[:, 1]) > 0.999


def test_a_low_power_leaves_a_small_cluster_its_samples(rng):
    labels = np.repeat([0, 1], [300, 10])
    codes = (np.array([[1, 0.0], [0.25, 0.97]])[labels] + 0.01 * rng.normal(size=(310, 2))).astype(
        "f4"
    )
    ballots = np.eye(2, dtype="f4")[labels]
    plain, levelled = (
        out_of_sample.vote(
            codes, codes, ballots, weighting=out_of_sample.Weighting(2, True, one)
        ).labels
        for one in (False, True)
    )
    assert not plain.any()
    np.testing.assert_array_equal(levelled, labels)


@pytest.mark.parametrize("weighting", out_of_sample.WEIGHTINGS)
def test_votes_weigh_as_a_power_of_the_cosines_and_never_underflow(rng, weighting):
    cosines = rng.uniform(-1, 1, (20, 500))
    counted = np.maximum(cosines, 0) if weighting.signed else abs(cosines)
    with np.errstate(under="raise"):
        weights = out_of_sample._weights(cosines.astype("f4"), weighting)
    expected = (counted / counted.max(axis=1, keepdims=True)) ** weighting.power
    np.testing.assert_allclose(weights, expected, rtol=1e-4, atol=1e-29)


def test_the_columns_of_a_very_wide_matrix_get_numpys_lengths(rng):
    X = rng.normal(size=(5, 70_000)).astype(np.float32)
    lengths, largest = jax.jit(lambda X: (columns.lengths(X), columns.largest_entries(X)))(X)
    np.testing.assert_allclose(lengths, np.linalg.norm(X, axis=0), rtol=1e-5)
    np.testing.assert_array_equal(largest, np.abs(X).max(axis=0))
