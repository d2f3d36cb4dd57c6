"""Ways in which a sweep or its table could give a wrong number in silence."""

import functools
import threading

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.cluster import AgglomerativeClustering, FeatureAgglomeration, KMeans
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline

from jaxclar import DataWarning, load_sweep, summary, sweep

TRUTH = np.repeat(np.arange(3), 10)
RNG = np.random.default_rng(0)
X = 10 * RNG.normal(size=(8, 3))[:, TRUTH] + 0.1 * RNG.normal(size=(8, 30))


def run(method, **settings):
    return sweep([X], 3, truth=[TRUTH], method=method, **settings)


class Holder:
    def __init__(self, q):
        self.q = q

    @functools.wraps(max)
    def get(self):
        return self.q


@pytest.mark.parametrize(
    "hold,take",
    [
        (lambda q: [q], lambda held: held[0]),
        (lambda q: pd.Series([q]), lambda held: held[0]),
        (lambda q: sparse.csr_array([[q]]), lambda held: held[0, 0]),
        (lambda q: np.poly1d([q]), lambda held: held(0)),
        (lambda q: functools.wraps(max)(functools.partial(max, q)), lambda held: held(0)),
        (lambda q: Holder(q).get, lambda held: held()),
        (lambda q: jax.jit(lambda: q), lambda held: int(held())),
    ],
    ids=["list", "Series", "sparse", "callable", "named partial", "decorated method", "jit"],
)
def test_a_change_in_what_a_method_reads_stops_a_resume(tmp_path, hold, take):
    def method(X, k):
        labels = []
        for i in range(30):
            labels.append(i // take(held))
        return labels

    held = hold(10)
    run(method, path=tmp_path)
    held = hold(10)
    assert run(method, path=tmp_path)["error"] == 0
    held = hold(7)
    with pytest.raises(ValueError, match="other code.*force_resume"):
        run(method, path=tmp_path)


def test_a_change_in_a_file_that_a_method_reads_stops_a_resume(tmp_path):
    file = tmp_path / "labels.npy"
    np.save(file, TRUTH)
    again = functools.partial(run, lambda X, k: np.load(file), path=tmp_path / "sweep")
    assert again()["error"] == again()["error"] == 0
    np.save(file, 0 * TRUTH)
    with pytest.raises(ValueError, match="other code"):
        again()


def test_a_method_that_cannot_be_compared_resumes_only_by_force(tmp_path):
    lock = threading.Lock()
    again = functools.partial(run, lambda X, k: TRUTH + lock.locked(), path=tmp_path)
    seconds = again()["seconds"]
    with pytest.raises(ValueError, match="cannot be compared"):
        again()
    assert again(force_resume=True)["seconds"] == seconds


@pytest.mark.parametrize(
    "method",
    [
        make_pipeline(PCA(5), GaussianMixture()),
        AgglomerativeClustering(None, distance_threshold=10),
        (AgglomerativeClustering(distance_threshold=10), {"n_clusters": None}),
    ],
)
def test_k_goes_where_it_belongs(method):
    assert run(method)["error"] == 0


def test_k_goes_to_no_earlier_step():
    class Wide(KMeans):
        def fit_predict(self, X, y=None):
            return TRUTH * (X.shape[1] == 5 and self.n_clusters == 3)

    assert run(make_pipeline(FeatureAgglomeration(5), Wide()))["error"] == 0


def test_noise_is_wrong_and_signs_are_classes():
    table = run(lambda X, k: TRUTH - 1)
    assert table["error"] == pytest.approx(1 / 3)
    assert table["ari"] < 0.8
    assert run(lambda X, k: 0 * TRUTH - 1)["error"] == 1
    signs = np.where(TRUTH, 1, -1)
    assert sweep([X], 2, truth=[signs], method=lambda X, k: signs)["error"] == 0


def test_settings_and_problems_that_print_alike_stay_apart():
    def method(X, k, change):
        return change(TRUTH)

    table = run(method, change=[lambda labels: labels, lambda labels: 0 * labels])
    assert table["change"].tolist() == ["<lambda> 1", "<lambda> 2"]
    assert summary(table).cells[1] == ["0", "0.0"]
    twins = sweep([X, X], 3, truth=[TRUTH, 0 * TRUTH], names=["a", "a"], method=lambda X, k: TRUTH)
    assert summary(twins).cells[1:3] == [["a 1", "0.0"], ["a 2", "66.7"]]


def test_a_table_read_back_from_csv_has_the_same_summary(tmp_path):
    def method(X, k, key, wrong):
        return np.where(np.arange(30) < RNG.integers(5) + 5 * (wrong is not None), 1, TRUTH)

    table = run(method, wrong=[None, "more"], keys=range(5))
    pd.DataFrame(table).assign(accuracy=1 - table["error"]).to_csv(tmp_path / "table.csv")
    assert summary(pd.read_csv(tmp_path / "table.csv")) == summary(table)


def test_a_frame_with_samples_as_rows_gets_its_warning():
    with pytest.warns(DataWarning, match="8 columns are taken as the samples"):
        sweep([pd.DataFrame(X.T)], 3, lam=5.0)


def test_a_run_that_ran_out_of_memory_is_tried_again(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise MemoryError("no room")

    with monkeypatch.context() as patch:
        patch.setattr(KMeans, "fit_predict", refuse)
        assert run(KMeans(), path=tmp_path)["message"] == "MemoryError: no room"
    assert run(KMeans(), path=tmp_path)["error"] == load_sweep(tmp_path)["error"] == 0
