import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer
from sklearn.utils.estimator_checks import check_estimator

import jaxclar
from jaxclar._runtime import memory
from tests.helpers import SAMPLES, distance, subspaces

X, TRUTH = subspaces(0, 12, (30, 30, 30))
SEEN, NEW, LABELS = X.T[::2], X.T[1::2], TRUTH[::2]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("ignore::jaxclar.DataWarning")
def test_scikit_learns_checks():
    results = check_estimator(jaxclar.CLAR(3), on_fail=None)
    failures = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert not failures
    assert sum(r["status"] == "passed" for r in results) > 40


def test_pipeline_dataframe_and_sparse():
    frame = pd.DataFrame(SEEN).add_prefix("f")
    pipeline = make_pipeline(Normalizer(), jaxclar.CLAR(3)).set_output(transform="pandas")
    np.testing.assert_array_equal(pipeline.fit_predict(frame), LABELS)
    np.testing.assert_array_equal(pipeline.predict(pd.DataFrame(NEW).add_prefix("f")), LABELS)
    model = jaxclar.CLAR(3).fit(sparse.csc_matrix(SEEN))
    np.testing.assert_array_equal(model.predict(sparse.csr_array(NEW)), LABELS)


def test_matrices_have_samples_as_rows_and_keep_float64():
    model = jaxclar.CLAR(3, lam=0.3, norm="l1", affine=True, max_iter=200).fit(SEEN)
    assert model.representation_.dtype == np.float64
    assert distance(model.representation_ @ SEEN, SEEN) < 0.05
    assert model.affinity_matrix_.shape == (45, 45)
    assert jaxclar.supervised_loss(model.affinity_matrix_, LABELS) < 0.05
    spoiled = NEW.copy()
    spoiled[np.arange(45), np.arange(45) % 12] += 3
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(spoiled), LABELS)


def test_it_warns_when_it_has_not_converged():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = jaxclar.CLAR(3, lam=1.0, max_iter=5).fit(SEEN)
    assert not model.converged_


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_models_saved_in_format_1_still_open():
    for model in pickle.loads((SAMPLES / "models_v1.pickle").read_bytes()):
        np.testing.assert_array_equal(model.labels_, LABELS)
        np.testing.assert_array_equal(model.predict(NEW), LABELS)
        assert jaxclar.supervised_loss(model.affinity_matrix_, LABELS) < 0.05
        assert distance(model.representation_ @ SEEN, SEEN) < 0.3
        with pytest.raises(ValueError, match="needs a new fit"):
            model.transform(NEW)
        assert not hasattr(model, "components_")
    state = model.__getstate__()
    state["_saved"]["version"] = 6
    with pytest.raises(ValueError, match="upgrade jaxclar"):
        jaxclar.CLAR().__setstate__(state)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_models_saved_in_format_2_still_open():
    for model in pickle.loads((SAMPLES / "models_v2.pickle").read_bytes()):
        np.testing.assert_array_equal(model.predict(NEW), LABELS)
        assert model.dimensions_.tolist() == [2, 2, 2]
        assert distance(model.denoise(NEW), NEW) < 0.05
        assert model.trust_ > 0.7


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_models_saved_in_format_3_or_as_an_archive_still_open():
    pickled = pickle.loads((SAMPLES / "models_v3.pickle").read_bytes())
    for model in [*pickled, jaxclar.CLAR.load(SAMPLES / "model_v1.npz")]:
        np.testing.assert_array_equal(model.predict(NEW), LABELS)
        assert distance(model.denoise(NEW), NEW) < 0.05
        assert model.trust_ > 0.7


def test_a_notebook_builds_nothing(monkeypatch):
    model = jaxclar.CLAR(3).fit(SEEN)
    with monkeypatch.context() as patch:
        patch.setattr(memory, "device_bytes", lambda: 1)  # so that building anything would raise
        assert "labels_" in dir(model)
        assert "CLAR" in model._repr_mimebundle_()["text/html"]
    assert model._saved.subspaces is None
    assert model.affinity_matrix_.shape == (45, 45)


def test_the_subspaces_of_a_model():
    model = jaxclar.CLAR(3).fit(SEEN)
    away = np.stack([np.linalg.norm(NEW - NEW @ B.T @ B, axis=1) for B in model.components_], 1)
    np.testing.assert_allclose(model.transform(NEW), away, atol=1e-12)
    np.testing.assert_array_equal(away.argmin(axis=1), LABELS)
    assert model.score(NEW) == pytest.approx(-np.sum(away.min(axis=1) ** 2))
    frame = model.set_output(transform="pandas").transform(NEW)
    assert frame.columns.tolist() == ["clar0", "clar1", "clar2"]
    assert jaxclar.CLAR(3, dimensions=[1, 2, 3]).fit(SEEN).dimensions_.tolist() == [1, 2, 3]


@pytest.mark.parametrize("marker", [np.nan, -9999, "masked"])
def test_missing_values(marker):
    hidden = np.random.default_rng(0).random((90, 12)) < 0.2
    if marker == "masked":
        marker, data = np.nan, np.ma.array(np.where(hidden, 1e30, X.T), mask=hidden)
    else:
        data = np.where(hidden, marker, X.T)
    model = jaxclar.CLAR(3, missing_values=marker).fit(data[::2])
    np.testing.assert_array_equal(model.labels_, LABELS)
    assert distance(model.completed_, SEEN) < 0.1
    assert np.mean(model.predict(data[1::2]) == LABELS) > 0.95
    if marker != -9999:
        with pytest.raises(ValueError, match="missing_values"):
            jaxclar.CLAR(3).fit(data)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_new_samples_are_seen_in_the_view_that_shows_the_clusters(form):
    """A few bursts swamp each sample's counts, but not their square roots."""
    rng, truth = np.random.default_rng(0), np.arange(480) % 3
    counts = rng.poisson(np.where(np.arange(60) % 3 == truth[:, None], 2.0, 0.2)).astype("f4")
    counts += 30 * (rng.random(counts.shape) < 0.03)
    model = jaxclar.CLAR(3).fit(form(counts[:240]))
    assert jaxclar.clustering_error(truth[240:], model.predict(form(counts[240:]))) < 0.01
