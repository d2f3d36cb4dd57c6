"""A saved model holds all that new data need, and knows when it is damaged."""

import json
from pathlib import Path

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
import sklearn
from jax.experimental.sparse import BCOO
from scipy import sparse
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import jaxclar
from jaxclar import CLAR, clustering_error
from jaxclar._cli.main import main
from tests.helpers import SAMPLES, compilations, subspaces

X, TRUTH = subspaces(0, 30, (30,) * 3, 3, noise=0.05)
ROWS = X.T


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    def command(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)["labels"]

    monkeypatch.chdir(tmp_path)
    return command


def test_the_marker_for_gaps_and_an_escaped_header_are_kept(command):
    marked = np.where(np.random.default_rng(0).random(ROWS.shape) < 0.1, -9999, ROWS)
    frame = pd.DataFrame(marked).add_prefix("-log")
    frame.set_axis(["a\ufffe", *range(89)]).to_csv("a.csv", index_label="id")
    outputs = ["--save-model", "m.npz", "--clean", "c.csv", "-o", "l.xlsx"]
    labels = command("cluster", "a.csv", "-k", "3", "--missing=-9999", *outputs)
    assert clustering_error(TRUTH, labels) == 0
    assert command("predict", "m.npz", "a.csv") == command("predict", "m.npz", "c.csv") == labels
    assert CLAR.load("m.npz").predict(frame).tolist() == labels
    assert openpyxl.load_workbook("l.xlsx").active.max_row == 91


@pytest.mark.parametrize("unused_in_fit,unused_later", [(5, 29), (0, 29), (5, 0)])
def test_libsvm_keeps_its_first_index_and_its_width(command, unused_in_fit, unused_later):
    for name, unused in (("old.svm", unused_in_fit), ("new.svm", unused_later)):
        lines = (" ".join(f"{j}:{v}" for j, v in enumerate(row) if j != unused) for row in ROWS)
        Path(name).write_text("".join(f"0 {line}\n" for line in lines))
    labels = command("cluster", "old.svm", "-k", "3", "--save-model", "m.npz")
    assert command("predict", "m.npz", "new.svm") == labels


@pytest.mark.parametrize(
    "table,options",
    [
        (pd.DataFrame(ROWS).rename(columns=lambda j: 400 + 10 * j), ["--header"]),
        (pd.DataFrame(ROWS.T).add_prefix("cell"), ["--samples", "columns"]),
    ],
)
def test_predict_reads_a_file_as_the_fit_did(command, table, options):
    table.to_csv("data.csv", index=False)
    labels = command("cluster", "data.csv", "-k", "3", "--save-model", "m.npz", *options)
    assert command("predict", "m.npz", "data.csv") == labels


def test_no_flipped_bit_changes_a_model_in_silence(tmp_path):
    model, path, refused = CLAR(3, lam=5.0).fit(ROWS), tmp_path / "m.npz", 0
    model.save(path)
    whole = path.read_bytes()
    headers = [
        i + step for i in range(len(whole)) if whole[i : i + 7] == b"'shape'" for step in (10, -35)
    ]
    for place in [*headers, *range(len(whole) - 400, len(whole), 9)]:
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            np.testing.assert_array_equal(CLAR.load(path).representation_, model.representation_)
        except ValueError as error:
            refused += "damaged" in str(error)
    assert refused >= len(headers)


def test_a_lam_from_jax_and_the_output_setting_are_saved(tmp_path):
    model = CLAR(3, lam=jaxclar.cluster(X, 3).lam).set_output(transform="pandas")
    model.fit(ROWS).save(tmp_path / "m.npz")
    assert isinstance(CLAR.load(tmp_path / "m.npz").transform(ROWS), pd.DataFrame)


def test_the_samples_of_0_4_open():
    rows = np.load(SAMPLES / "model_v2_rows.npy")
    model = CLAR.load(SAMPLES / "model_v2.npz")
    assert model.predict(rows).tolist() == ["a"] * 10 + ["b"] * 10 + ["new 1"] * 10
    assert (model.rank, model.__getstate__()["_saved"]["version"]) == (
        jaxclar.penalties.mcp(2.0),
        5,
    )
    table = jaxclar.load_sweep(SAMPLES / "sweep_v2")
    assert table["method"].tolist() == ["CLAR", "CLAR", "TSC"]
    assert (table["lam"].tolist()[:2], table["ari"][0]) == (["auto", 5.0], 1)


def test_sparse_data_keep_float64_and_cost_only_their_entries(tmp_path):
    assert clustering_error(TRUTH, CLAR(3).fit_predict(sparse.csr_array(1e100 * ROWS))) == 0
    narrow = sparse.csr_array(ROWS)
    hashed = sparse.csr_array((narrow.data, 30_000 * narrow.indices, narrow.indptr), (90, 2**20))
    CLAR(3).fit(hashed).save(tmp_path / "m.npz")
    assert (tmp_path / "m.npz").stat().st_size < 500_000
    model = CLAR.load(tmp_path / "m.npz")
    with compilations() as events:
        assert [len(model.predict(hashed[:n])) for n in (3, 17)] == [3, 17]
    assert not events
    assert clustering_error(TRUTH, model.predict(hashed)) == 0
    wider = sparse.vstack([sparse.csr_array((70, 90)), narrow.T])
    np.testing.assert_allclose(
        jaxclar.cluster(wider, 3).E[70:], jaxclar.cluster(narrow.T, 3).E, atol=1e-5
    )


def test_a_search_with_metadata_routing_has_scores():
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(make_pipeline(CLAR(3, lam=5.0)), {"clar__dimensions": [1, 3]}, cv=2)
        assert search.fit(np.random.default_rng(0).permutation(ROWS)).best_index_ == 1


def test_odd_input_is_named(capsys):
    for call in (CLAR(3).fit, lambda A: jaxclar.cluster(A, 3)):
        with pytest.raises(ValueError, match="JAX's sparse"):
            call(BCOO.fromdense(jax.numpy.eye(4)))
    with pytest.warns(jaxclar.DataWarning, match="is zero everywhere"):
        CLAR(3).fit(ROWS).predict(0 * ROWS[:1])
    with pytest.raises(SystemExit):
        main(["cluster", "a.csv", "-k", "2", "--seed", str(2**64)])
    assert "63 bits" in capsys.readouterr().err


def test_the_sample_of_format_5_opens():
    model = CLAR.load(SAMPLES / "model_format5.npz")
    assert (model.affinity, model.exact) == ("absolute", True)
    assert model.predict(np.load(SAMPLES / "model_v2_rows.npy")).tolist() == sorted([0, 1, 2] * 10)
    Z = abs(model.representation_)
    np.testing.assert_allclose(model.affinity_matrix_, Z + Z.T, atol=1e-6)
