"""Several methods in one sweep, axes of any setting, and the table for a paper."""

import time

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

import jaxclar
from jaxclar import baselines, penalties
from tests.helpers import compilations, subspaces

PROBLEMS, TRUTH = zip(*(subspaces(seed, noise=0.7) for seed in (0, 1)), strict=True)


def sweep(**settings):
    return pd.DataFrame(jaxclar.sweep(PROBLEMS, 3, truth=TRUTH, **settings))


def broken(X, k):
    raise ZeroDivisionError("no luck")


def test_any_method_runs_with_only_the_arguments_that_it_takes(tmp_path):
    methods = {
        "CLAR": jaxclar.cluster,
        "LSR": (baselines.lsr, {"gamma": [1.0, 10.0]}),
        "plain": lambda X, k, lam: np.where(X[0] > lam / 100, "a", "b"),
        "partition": lambda X, k: jaxclar.partition(X.T @ X, k),
        "k-means": KMeans(n_init=1),
        "broken": broken,
    }
    table = sweep(method=methods, lam=[2.0, 5.0], keys=(3, 4), path=tmp_path)
    counts = table.groupby("method", sort=False).size().to_dict()
    assert counts == dict(zip(methods, [8, 8, 8, 4, 4, 4], strict=True))
    for row in table.itertuples():
        X, truth = PROBLEMS[row.problem], TRUTH[row.problem]
        if row.method == "broken":
            assert (row.status, row.message) == ("RAISED", "ZeroDivisionError: no luck")
            continue
        if row.method == "k-means":
            expected = KMeans(3, n_init=1, random_state=row.key).fit_predict(X.T)
            np.testing.assert_array_equal(row.labels, expected)
        assert row.nmi == pytest.approx(normalized_mutual_info_score(truth, row.labels))
        assert row.ari == pytest.approx(adjusted_rand_score(truth, row.labels))
    for again in (
        sweep(method=methods, lam=[2.0, 5.0], keys=(3, 4), path=tmp_path),
        jaxclar.load_sweep(tmp_path),
    ):
        np.testing.assert_array_equal(again["seconds"], table["seconds"])  # so nothing ran again
    assert "gamma for LSR; lam for plain" in str(jaxclar.summary(table))
    assert [axes.get_xlabel() for axes in jaxclar.plot(table).axes] == ["lam", "gamma"]


@pytest.mark.parametrize(
    "name,values",
    [
        ("lam", ["auto", 5]),
        ("norm", ["fro", "l21"]),
        ("rank", ["nuclear", penalties.mcp(2.0)]),
        ("phi", [1, 2]),
        ("on_z", [[], [0.1 * penalties.l1]]),
    ],
)
def test_a_list_makes_an_axis_of_any_setting(name, values):
    table = sweep(**{"lam": 2.0, name: values})
    assert table[name].nunique() == 2
    for labels, value in zip(table["labels"], values, strict=False):
        single = jaxclar.cluster(PROBLEMS[0], 3, **{"lam": 2.0, name: value})
        np.testing.assert_array_equal(labels, single.labels)


def test_the_parameters_of_a_penalty_are_swept_without_a_new_compilation():
    sweep(lam=[1.0, 2.0], rank=[penalties.mcp(2.0), penalties.mcp(3.0)])
    with compilations() as events:
        table = sweep(lam=[1.0, 2.0], rank=[penalties.mcp(4.0), penalties.mcp(5.0)])
    assert not events
    expected = 100 * table.pivot_table("error", "rank", "lam").to_numpy()
    np.testing.assert_allclose(jaxclar.plot(table).axes[0].images[0].get_array(), expected)


def test_compiling_is_timed_apart():
    def slow_to_trace(X, k):
        return jax.jit(lambda X: (time.sleep(0.2), X.argmax(axis=0))[1])(X)

    table = sweep(method=slow_to_trace)
    assert (table["compile_seconds"] >= 0.2).all()


def test_a_function_that_differs_only_on_real_sizes_does_not_resume(tmp_path):
    def keeping(d):
        return lambda X, k: np.linalg.svd(X.T)[0][:, :d].argmax(axis=1)

    first = sweep(method=keeping(4), path=tmp_path)
    assert sweep(method=keeping(4), path=tmp_path)["seconds"].equals(first["seconds"])
    with pytest.raises(ValueError, match="other code"):
        sweep(method=keeping(12), path=tmp_path)


def test_the_summary_by_hand():
    table = {
        "problem": ["a_1"] * 4 + ["b"] * 4,
        "method": ["x&y", "x&y", "z", "z"] * 2,
        "key": [0, 1] * 4,
        "error": [0.1, 0.3, 0.4, 0.4, 0.5, 0.5, np.nan, 0.1],
    }
    found = jaxclar.summary(table)
    assert found.cells[1:] == [
        ["a_1", "20.0 ± 14.1", "40.0 ± 0.0"],
        ["b", "50.0 ± 0.0", "-"],
        ["mean", "35.0", "-"],
        ["mean rank", "1.00", "2.00"],
    ]
    assert "true labels" not in found.caption
    assert r"{a\_1} & \textbf{20.0 \ensuremath{\pm} 14.1} & 40.0" in " ".join(
        found.to_latex().split()
    )
    assert r"x\&y" in found.to_latex()
    with pytest.raises(ValueError, match="give sweep the truth"):
        jaxclar.summary(table | {"error": [np.nan] * 8})


def test_sparse_problems_serve_every_method_and_none_can_spoil_the_data(tmp_path):
    def spoil(X, k):
        X[:] = 0
        raise RuntimeError("spoilt")

    X, truth = subspaces(0, 12, (15, 15), noise=0.01)
    problems, kept = [sparse.csr_matrix(X), X], X.copy()
    methods = {"spoil": spoil, "CLAR": jaxclar.cluster, "TSC": baselines.tsc}
    given = dict(truth=[truth] * 2, method=methods, path=tmp_path)
    table = jaxclar.sweep(problems, 2, **given)
    assert table["status"].tolist() == ["RAISED", "CONVERGED", "CONVERGED"] * 2
    assert table["error"][table["method"] != "spoil"].max() < 0.1
    np.testing.assert_array_equal(X, kept)
    with pytest.raises(ValueError, match="other data"):
        jaxclar.sweep([2 * problems[0], X], 2, **given)


@pytest.mark.parametrize("truth", [[1, 1, 2, np.nan], ["a", "a", "b", None], ["a", "a", "b", ""]])
def test_a_sample_with_no_true_label_is_not_scored(truth):
    table = jaxclar.sweep([np.eye(4)], 2, truth=[truth], method=lambda X, k: [0, 0, 1, 0])
    assert (table["error"][0], table["ari"][0]) == (0, 1)


def test_a_sweep_leaves_unscored_what_the_readers_do():
    X, truth = subspaces()
    names = np.array(["a", "b", "c"], object)[truth]
    names[:4] = "NA", "null", None, " "
    assert jaxclar.sweep([X], 3, truth=[names], lam=5.0)["error"].tolist() == [0]


def test_a_problem_is_built_once_for_all_its_keys():
    class Counted(list):
        reads = 0

        def __getitem__(self, index):
            self.reads += 1
            return super().__getitem__(index)

    counts = []
    for keys in (range(1), range(4)):
        problems = Counted([subspaces()[0]])
        jaxclar.sweep(problems, 3, method=lambda X, k: np.arange(X.shape[1]) % k, keys=keys)
        counts.append(problems.reads)
    assert counts[0] == counts[1]
