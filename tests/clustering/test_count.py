"""k="auto"."""

import json

import jax
import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import jaxclar
from jaxclar import cluster, clustering_error
from jaxclar._cli.main import main
from tests.helpers import compilations, subspaces

X, TRUTH = subspaces(0, 30, (30,) * 4, 3, 0.05)


@pytest.mark.parametrize("m", [10, 30])
def test_gaussian_noise_is_one_cluster(m):
    assert cluster(np.random.default_rng(m).normal(size=(m, 120)), "auto").k == 1


def test_digits_have_no_gap_and_still_get_a_useful_level():
    rows, truth = (part[:1000] for part in load_digits(return_X_y=True))
    found = cluster(rows.T, "auto")
    assert 8 <= found.k <= 16
    assert np.nanmax(found.k_scores) < 1  # no level was singled out
    assert adjusted_rand_score(truth, np.asarray(found.labels)) > 0.75


def test_every_level_has_a_score_and_labels_without_a_new_fit():
    found = cluster(X, "auto", min_k=2)
    scores = np.asarray(found.k_scores)
    assert np.flatnonzero(~np.isnan(scores)).tolist() == list(range(2, 21))
    assert np.nanargmax(scores) == found.k == 4
    np.testing.assert_array_equal(found.labels_at(4), found.labels)
    with compilations() as events:
        coarse, fine = (np.asarray(found.labels_at(k)) for k in (2, 9))
    assert not events
    assert (len(set(coarse)), len(set(fine))) == (2, 9)
    assert len(set(zip(TRUTH, coarse, strict=True))) == 4  # whole subspaces are joined
    assert len(set(zip(TRUTH, fine, strict=True))) == 9  # and only split
    assert found.trust == pytest.approx(float(cluster(X, 4).trust), abs=0.01)
    with pytest.raises(ValueError, match="2 to 20, got 1"):
        found.labels_at(1)
    with pytest.raises(ValueError, match="k was given"):
        cluster(X, 4).labels_at(3)


def test_the_estimator_and_the_command_give_the_levels_too(tmp_path, capsys):
    model = jaxclar.CLAR("auto").fit(X.T)
    assert max(model.k_scores_, key=model.k_scores_.get) == model.n_clusters_ == 4
    np.save(tmp_path / "X.npy", X.T)
    assert main(["cluster", str(tmp_path / "X.npy"), "-k", "auto", "--json"]) == 0
    out, err = capsys.readouterr()
    report = json.loads(out)
    assert report["k_scores"] == pytest.approx(
        {str(k): v for k, v in model.k_scores_.items()}, abs=1e-4
    )
    assert report["labels_at"]["6"] == model.labels_at(6).tolist()
    assert "runners-up" in err
    curve, _ = jaxclar.plot(model).axes[3].lines
    assert dict(curve.get_xydata().tolist()) == model.k_scores_


def test_the_levels_reach_the_samples_beyond_the_landmarks():
    data, truth = subspaces(0, 30, (200,) * 4, 3, 0.05)
    settings = {"route": "landmarks", "landmarks": 128}
    found = cluster(data, "auto", key=jax.random.key(0), **settings)
    assert clustering_error(truth, found.labels) == 0
    assert len(set(zip(truth, np.asarray(found.labels_at(2)), strict=True))) == 4
    model = jaxclar.CLAR("auto", **settings).fit(data.T.astype(np.float32))
    np.testing.assert_array_equal(model.labels_at(2), found.labels_at(2))
