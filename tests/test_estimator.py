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
from tests.helpers import SAMPLES, distance, subspaces

X, TRUTH = subspaces(0, 12, (30, 30, 30))
SEEN, NEW, LABELS = X.T[::2], X.T[1::2], TRUTH[::2]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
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
    model._saved["version"] = 2
    with pytest.raises(ValueError, match="upgrade jaxclar"):
        pickle.loads(pickle.dumps(model))
