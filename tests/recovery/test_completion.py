import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxclar
from jaxclar import DataWarning, Status, complete
from jaxclar._subspaces.reweighting import descend
from tests.helpers import central, distance, subspaces

X, TRUTH = subspaces(0, 30, (30, 30, 30), noise=0.01)
SEEN = np.random.default_rng(0).random(X.shape) > 0.3


@pytest.mark.parametrize("wide", [True, False])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_an_exact_low_rank_is_recovered(turn, wide):
    clean, seen = turn(subspaces(0, 30, (30, 30, 30), noise=0)[0]), turn(SEEN)
    with jax.enable_x64(wide):
        found = complete(clean, seen)
    assert found.converged
    assert distance(found.X, clean) < (1e-4 if wide else 3e-3)
    np.testing.assert_array_equal(np.asarray(found.X)[seen], clean[seen].astype(found.X.dtype))


def test_nothing_behind_the_mask_is_read_and_the_scale_is_ignored():
    expected = np.asarray(complete(X, SEEN).X)
    for filler in (np.nan, 1e30):
        np.testing.assert_array_equal(complete(np.where(SEEN, X, filler), SEEN).X, expected)
    np.testing.assert_array_equal(complete(np.where(SEEN, X, np.nan)).X, expected)
    np.testing.assert_array_equal(complete(np.ma.array(X + ~SEEN, mask=~SEEN)).X, expected)
    for scale in (1e-25, 1e12):
        assert distance(np.asarray(complete(scale * X, SEEN).X, float) / scale, expected) < 1e-3


@pytest.mark.usefixtures("x64")
def test_conjugate_gradients_reach_the_minimum_or_stop_once_the_gradient_has_fallen():
    rng = np.random.default_rng(0)
    A, G, free = rng.normal(size=(12, 12)), rng.normal(size=(12, 5)), rng.random((12, 5)) < 0.7
    P = A @ A.T / 12 + np.eye(12)

    def share_left(enough):
        found = np.asarray(descend(lambda B: P @ B, jnp.asarray(G), free, 12, enough)[0])
        np.testing.assert_array_equal(found[~free], G[~free])
        return np.linalg.norm((P @ found)[free]) / np.linalg.norm((P @ G)[free])

    assert share_left(0.0) < 1e-10
    assert 0.01 < share_left(0.1) < 0.1


@pytest.mark.usefixtures("x64")
def test_the_gradient():
    weights, direction = np.random.default_rng(1).normal(size=(2, *X.shape))
    loss = jax.jit(lambda X: jnp.sum(weights * complete(X, SEEN).X))
    gradient = jax.jit(jax.grad(loss))(np.where(SEEN, X, np.nan))
    assert not gradient[~SEEN].any()
    assert np.vdot(gradient, direction) == pytest.approx(central(loss, X, direction), rel=1e-5)


def test_statuses_under_vmap():
    bad = X.copy()
    bad[SEEN] = np.inf
    found = jax.jit(jax.vmap(complete))(np.stack([X, bad]), np.stack([SEEN, SEEN]))
    assert found.status.tolist() == [Status.CONVERGED, Status.INVALID_DATA]
    assert distance(found.X[0], np.asarray(complete(X, SEEN).X)) < 1e-3
    assert np.isnan(found.X[1]).all()
    assert not complete(X, SEEN, max_iter=2).converged


def test_cluster_with_gaps():
    found = jaxclar.cluster(np.where(SEEN, X, np.nan), 3, observed=SEEN)
    np.testing.assert_array_equal(found.labels, TRUTH)
    assert distance(found.completed, X) < 0.03
    noisy = subspaces(1, 30, (30, 30, 30), noise=2)[0]
    whole = jaxclar.cluster(noisy, 3, observed=np.ones(X.shape, bool))
    np.testing.assert_array_equal(whole.labels, jaxclar.cluster(noisy, 3).labels)


def test_a_sample_and_a_feature_with_too_little_are_named_and_spoil_no_other():
    seen = SEEN.copy()
    seen[:, 5], seen[1:, 40], seen[7] = False, False, False
    with pytest.warns(DataWarning, match="samples 5, 40 "), pytest.warns(match="feature 7 "):
        found = jaxclar.cluster(X, 3, observed=seen)
    assert jaxclar.clustering_error(TRUTH, found.labels, seen.sum(axis=0) > 1) == 0
    assert found.confidence[5] == 0


@pytest.mark.parametrize(
    "data,observed,message",
    [
        (np.where(SEEN, X, np.nan), None, "NaN.*`observed`"),
        (np.ma.array(X, mask=~SEEN), None, "masked.*`observed`"),
        (X, SEEN.T, "shape of X"),
        (X, 2 * SEEN, "boolean"),
        (X, SEEN & False, "no entry"),
        (X * np.nan, SEEN, "an observed entry must be finite"),
    ],
)
def test_bad_input_names_its_cause(data, observed, message):
    with pytest.raises(ValueError, match=message):
        jaxclar.cluster(data, 3, observed=observed)


def test_batches_and_sweeps(tmp_path):
    holed = np.where(SEEN, X, np.nan)
    found = jaxclar.cluster_many([holed, X, holed], 3, observed=[SEEN, None, ~SEEN], lam=5.0)
    assert [one.labels.tolist() for one in found[:2]] == [TRUTH.tolist()] * 2
    assert distance(found[0].completed, X) < 0.03
    assert (found[2].status, found[2].completed) == (Status.INVALID_DATA, None)
    settings = dict(truth=[TRUTH], lam=[5.0], path=tmp_path)
    for data in (holed, X):  # the second resumes, since the observed values are the same
        table = jaxclar.sweep([data], 3, observed=[SEEN], **settings)
        assert table["error"].tolist() == [0]
        np.testing.assert_array_equal(table["completed"][0], found[0].completed)
    with pytest.raises(ValueError, match="other data"):
        jaxclar.sweep([X], 3, observed=[SEEN | SEEN[::-1]], **settings)
