import pickle

import numpy as np
import pytest
from scipy import sparse

import jaxclar
from jaxclar._arrays import columns
from jaxclar._cli.main import main
from jaxclar._runtime import memory
from tests.helpers import distance


def documents(n=120, words=600, seed=0):
    """Counts of words from three topics."""
    rng, truth = np.random.default_rng(seed), np.arange(n) % 3
    topics = np.random.default_rng(1).dirichlet(np.full(words, 0.05), 3)
    counts = [rng.multinomial(30, 0.6 * topics[c] + 0.4 / words) for c in truth]
    return sparse.csr_array(np.array(counts, np.float32)), truth


X, TRUTH = documents()


@pytest.fixture
def never_dense(monkeypatch):
    for kind in (sparse.csr_array, sparse.csc_array):
        whole = kind.toarray

        def toarray(self, *arguments, whole=whole, **named):
            assert min(self.shape) < 120 or self.shape == (120, 120), (
                "all the samples were made dense"
            )
            return whole(self, *arguments, **named)

        monkeypatch.setattr(kind, "toarray", toarray)
    monkeypatch.setattr(jaxclar._validation.oddities, "_LOOKED_AT", 1)


def test_sparse_and_dense_give_the_same_model():
    ours, dense = (jaxclar.CLAR(3).fit(data) for data in (X, X.toarray()))
    assert jaxclar.clustering_error(TRUTH, ours.labels_) < 0.01
    np.testing.assert_array_equal(ours.labels_, dense.labels_)
    assert distance(ours.outlier_scores_, dense.outlier_scores_) < 1e-2
    new, truth = documents(30, seed=1)
    for model in (ours, dense):
        for form in (new, new.toarray()):
            assert jaxclar.clustering_error(truth, model.predict(form)) == 0
    away = [np.linalg.norm(new - new @ B.T @ B, axis=1) for B in ours.components_]
    assert distance(ours.transform(new), np.transpose(away)) < 1e-4
    assert (
        distance(jaxclar.cluster(X.T, 3).E, np.asarray(jaxclar.cluster(X.T.toarray(), 3).E)) < 0.1
    )


@pytest.mark.parametrize("order", "CF")
def test_an_array_of_mostly_zeros_is_clustered_as_its_sparse_form_is(order):
    X = sparse.random(1500, 800, 0.02, random_state=0).toarray(order)
    assert (columns.sparse_if_mostly_zero(X) != sparse.csc_array(X)).nnz == 0
    assert not sparse.issparse(columns.sparse_if_mostly_zero(X + 1))
    ours, theirs = jaxclar.cluster(X, 3), jaxclar.cluster(sparse.csc_array(X), 3)
    np.testing.assert_array_equal(ours.labels, theirs.labels)
    np.testing.assert_allclose(ours.E, theirs.E, atol=1e-6)


@pytest.mark.usefixtures("never_dense")
def test_nothing_makes_the_data_dense(tmp_path, capsys):
    model = jaxclar.CLAR("auto", max_clusters=8).fit(X)
    model.save(tmp_path / "model.npz")
    for copy in (pickle.loads(pickle.dumps(model)), jaxclar.CLAR.load(tmp_path / "model.npz")):
        assert jaxclar.clustering_error(TRUTH, copy.predict(X)) < 0.01
        assert jaxclar.clustering_error(TRUTH, copy.transform(X).argmin(axis=1)) == 0
    sparse.save_npz(tmp_path / "X.npz", X)
    assert main(["cluster", str(tmp_path / "X.npz"), "-k", "auto", "--max-k", "8"]) == 0
    assert capsys.readouterr().out.split() == list(map(str, model.labels_))


def test_sparse_data_through_landmarks():
    data, truth = documents(400)
    found = jaxclar.cluster(data.T, 3, route="landmarks", landmarks=128)
    assert jaxclar.clustering_error(truth, found.labels) <= 0.01


def test_what_must_be_dense_is_made_so_or_refused_at_once(monkeypatch):
    assert jaxclar.clustering_error(TRUTH, jaxclar.cluster(X.T, 3, 0.01).labels) < 0.05
    monkeypatch.setattr(memory, "host_bytes", lambda: 1e6)
    for settings in ({"norm": "l1"}, {"missing_values": -1}):
        with pytest.raises(MemoryError, match="making X dense.*keep the defaults"):
            jaxclar.CLAR(3, **settings).fit(X)


def test_a_bad_entry_is_named():
    bad = X.tolil()
    bad[5, 7] = np.nan
    with pytest.raises(ValueError, match=r"X\[5, 7\] is NaN"):
        jaxclar.CLAR(3).fit(bad)


def test_an_estimator_of_mostly_zeros_with_empty_features_predicts_and_saves(tmp_path):
    truth, rows = np.arange(600) % 3, np.zeros((600, 2000))
    rows[:, :90] = np.random.default_rng(0).poisson(0.1 + (np.arange(90) % 3 == truth[:, None]))
    jaxclar.CLAR(3).fit(rows).save(tmp_path / "model.npz")
    model = jaxclar.CLAR.load(tmp_path / "model.npz")
    assert jaxclar.clustering_error(truth, model.predict(rows)) == 0
    assert model.transform(rows).argmin(axis=1).tolist() == model.labels_.tolist()
    assert jaxclar.cluster(rows.T, 3).E.shape == rows.T.shape
