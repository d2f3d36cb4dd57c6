"""A few known labels, and the description of clusters."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxclar
from jaxclar._cli.main import main
from tests.helpers import subspaces

X, TRUTH = subspaces(0, 90, (40,) * 3, 3, noise=0.3)
RENUMBERED = np.array([2, 0, 1])[TRUTH]
KNOWN = np.where(np.arange(120) % 40 < 3, RENUMBERED, -1)
NAMES = np.array(["pear", "fig", "plum"], object)[TRUTH]


@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxclar.cluster(X, 3, known=KNOWN),
        lambda: jaxclar.cluster(X, 3, 1.0, known=KNOWN),
        lambda: jaxclar.cluster(X, "auto", known=KNOWN),
        lambda: jaxclar.cluster(sparse.csc_array(X), 3, known=KNOWN),
        lambda: jaxclar.cluster(X, 3, known=KNOWN, route="landmarks", landmarks=60),
        lambda: jax.jit(lambda known: jaxclar.cluster(X, 3, known=known))(KNOWN),
    ],
    ids=["rule", "paper", "auto", "sparse", "landmarks", "jit"],
)
def test_integers_are_the_clusters_numbers(call):
    found = call()
    np.testing.assert_array_equal(found.labels, RENUMBERED)
    assert (found.confidence[KNOWN >= 0] == 1).all()


def test_known_labels_settle_what_the_data_leave_open():
    data, groups = subspaces(1, 90, (30,) * 4, 3, noise=0.3)
    for classes in (np.array([0, 1, 0, 1])[groups], np.array([0, 1, 1, 0])[groups]):
        known = np.where(np.arange(120) % 30 < 2, classes, -1)
        np.testing.assert_array_equal(jaxclar.cluster(data, 2, known=known).labels, classes)


@pytest.mark.parametrize("k", [3, "auto"])
def test_names_come_back_and_a_new_kind_stays_apart(k, tmp_path):
    known = pd.Series(NAMES).where((KNOWN >= 0) & (TRUTH < 2))
    jaxclar.CLAR(k).fit(X.T, TRUTH[::-1], known=known).save(tmp_path / "a.npz")
    model, expected = jaxclar.CLAR.load(tmp_path / "a.npz"), np.where(TRUTH < 2, NAMES, "new 1")
    assert model.labels_.tolist() == model.predict(X.T).tolist() == expected.tolist()
    assert [one["cluster"] for one in model.describe()] == ["fig", "pear", "new 1"]
    assert {text.get_text() for text in jaxclar.plot(model).axes[2].texts} == set(expected)


def test_a_class_that_spans_two_clusters_gets_both():
    data, groups = subspaces(1, 90, (30,) * 4, 3, noise=0.3)
    known = np.where(np.arange(120) % 30 < 3, groups // 2, -1)
    found = jaxclar.cluster(data, 4, known=known)
    assert (found.k, found.labels.tolist()) == (2, (groups // 2).tolist())


def test_two_wrong_labels_in_one_cluster_are_named():
    known = np.where(np.arange(120) % 40 < 10, TRUTH, -1)
    known[:2] = 1
    with pytest.warns(jaxclar.DataWarning, match=r"sample 0 \(1\), sample 1 \(1\)"):
        jaxclar.cluster(X, 3, known=known)


def test_nothing_known_changes_nothing():
    data = subspaces(0, 90, (40,) * 3, 3, noise=2)[0]
    found, expected = (jaxclar.cluster(data, 3, known=known) for known in ([None] * 120, None))
    np.testing.assert_array_equal(found.confidence, expected.confidence)


def test_a_contradicted_label_is_kept_and_named():
    known = np.where(np.arange(120) == 20, 1, KNOWN)
    with pytest.warns(jaxclar.DataWarning, match=r"sample 20 \(1\)"):
        found = jaxclar.cluster(X, 3, known=known)
    np.testing.assert_array_equal(found.labels, np.where(known >= 0, known, RENUMBERED))


@pytest.mark.parametrize("known,message", [(KNOWN[1:], r"shape \(120,\)"), (KNOWN, "3 classes")])
def test_bad_known_labels(known, message):
    with pytest.raises(ValueError, match=message):
        jaxclar.cluster(X, 2, known=known)


def test_the_command_scores_only_the_other_samples(tmp_path, capsys):
    table = pd.DataFrame(X.T).add_prefix("f").assign(seen=np.where(KNOWN >= 0, NAMES, ""))
    table.assign(label=np.where(KNOWN >= 0, "wrong", NAMES)).to_csv(tmp_path / "a.csv", index=False)
    assert main(["cluster", str(tmp_path / "a.csv"), "-k", "3", "--known", "seen", "--json"]) == 0
    printed = capsys.readouterr()
    report = json.loads(printed.out)
    assert (report["labels"], report["error"], report["features"]) == (NAMES.tolist(), 0, 90)
    assert [one["size"] for one in report["clusters"]] == [40] * 3
    assert "typical" in printed.err


def test_the_supervised_loss_skips_unknown_samples():
    W, kept = abs(X.T @ X), np.arange(120) % 2 == 0
    expected = float(jaxclar.supervised_loss(W[np.ix_(kept, kept)], TRUTH[kept]))
    for labels in (np.where(kept, TRUTH, -1), np.where(kept, NAMES, None)):
        assert float(jaxclar.supervised_loss(W, labels)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("form", [pd.DataFrame, sparse.csr_array])
def test_a_description_finds_each_topics_words_and_planted_outliers(form):
    rng, topic = np.random.default_rng(0), np.repeat(range(3), 100)
    counts = rng.poisson(0.2 + 3 * (np.arange(120) // 10 == topic[:, None]))
    counts[[7, 150]] = rng.poisson(0.2 + 5 * (rng.random((2, 120)) < 0.1))
    data = pd.DataFrame(counts).add_prefix("w") if form is pd.DataFrame else form(counts)
    found = jaxclar.CLAR(3).fit(data).describe()
    for one in found:
        (own,) = set(topic[one["typical"]])
        assert {(int(str(w).lstrip("w")) // 10, way) for w, way in one["features"]} == {
            (own, "high")
        }
    flagged = {row for one in found for row in one["outliers"]}
    assert {7, 150} <= flagged
    assert len(flagged) < 2 + 0.02 * 300
    assert len(str(found).splitlines()) == found._repr_html_().count("<tr>") == 4


@pytest.mark.parametrize("word", ["Unknown", "unlabeled", "nan", "?"])
def test_a_word_for_unknown_is_no_class(word):
    model = jaxclar.CLAR(3).fit(X.T, known=np.where(KNOWN < 0, word, NAMES))
    assert model.labels_.tolist() == NAMES.tolist()


@pytest.mark.parametrize("word", ["NA", "-"])
def test_a_word_that_may_be_a_class_is_refused(word):
    with pytest.raises(ValueError, match=f"known holds '{word}'"):
        jaxclar.CLAR(3).fit(X.T, known=np.where(KNOWN < 0, word, NAMES))
