"""Tables with few features, shapes in the plane, tight clusters, and an unknown k."""

import jax
import numpy as np
import pytest
from sklearn.datasets import make_blobs, make_circles, make_moons
from sklearn.metrics import adjusted_rand_score

import jaxclar
from jaxclar import clustering_error
from jaxclar._samples import kernels
from tests.helpers import subspaces

THREE = np.repeat(range(3), 60)


def lines(seed):
    rng, angles = np.random.default_rng(seed), THREE * np.pi / 3
    radii = rng.uniform(0.3, 1, (180, 1)) * rng.choice([-1, 1], (180, 1))
    return np.c_[np.cos(angles), np.sin(angles)] * radii + 0.01 * rng.normal(size=(180, 2)), THREE


def tight(seed):
    rng = np.random.default_rng(seed)
    spreads = np.array([0.3, 0.3, 0.01])[THREE, None]
    return rng.normal(size=(3, 30))[THREE] + spreads * rng.normal(size=(180, 30)), THREE


SHAPES = {
    "blobs": lambda seed: make_blobs(
        200, centers=[[1, 1], [5, 1], [5, 5], [9, 3]], cluster_std=0.5, random_state=seed
    ),
    "blobs along a line": lambda seed: make_blobs(
        180, centers=[[2, 2], [5, 5], [8, 8]], cluster_std=0.5, random_state=seed
    ),
    "moons": lambda seed: make_moons(200, noise=0.05, random_state=seed),
    "rings": lambda seed: make_circles(200, factor=0.5, noise=0.05, random_state=seed),
    "crossing lines": lines,
    "a tight cluster": tight,
}


@pytest.mark.parametrize("name", SHAPES)
def test_shapes_come_out_right_on_nine_seeds_of_ten(name):
    errors = [
        clustering_error(truth, jaxclar.cluster(rows.T, truth.max() + 1).labels)
        for rows, truth in map(SHAPES[name], range(10))
    ]
    assert sorted(errors)[8] <= 0.01


@pytest.mark.parametrize("route", ["exact", "landmarks"])
@pytest.mark.parametrize("name,by_kernel", [("rings", True), ("crossing lines", False)])
def test_the_result_says_which_won_and_a_saved_model_follows(name, by_kernel, route, tmp_path):
    (rows, truth), (new, its_truth) = SHAPES[name](0), SHAPES[name](1)
    jaxclar.CLAR(truth.max() + 1, route=route, landmarks=170).fit(rows).save(tmp_path / "a.npz")
    model = jaxclar.CLAR.load(tmp_path / "a.npz")
    assert model.used_kernel_ == by_kernel
    assert (
        clustering_error(np.r_[truth, its_truth], np.r_[model.labels_, model.predict(new)]) < 0.02
    )


def test_the_kernel_is_chosen_under_jit_too():
    rows, truth = SHAPES["rings"](0)
    found = jax.jit(lambda X: jaxclar.cluster(X, 2))(rows.T)
    assert found.used_kernel
    assert clustering_error(truth, found.labels) == 0


def test_many_features_never_meet_the_kernel(monkeypatch):
    monkeypatch.setattr(kernels, "standardised_rows", None)
    X, truth = subspaces(0, 90, (30, 30), 4, noise=1)
    assert clustering_error(truth, jaxclar.cluster(X, 2).labels) < 0.1
    with pytest.raises(TypeError):
        jaxclar.cluster(X[:4], 2)


@pytest.mark.parametrize("name", ["blobs", "blobs along a line", "a tight cluster"])
def test_shapes_are_counted(name):
    rows, truth = SHAPES[name](0)
    assert clustering_error(truth, jaxclar.cluster(rows.T, "auto").labels) == 0


def test_three_distinct_rows_are_three_clusters():
    rows = np.random.default_rng(0).normal(size=(3, 10))[THREE]
    assert clustering_error(THREE, jaxclar.cluster(rows.T, "auto").labels) == 0


def test_a_gap_between_groups_of_clusters_does_not_settle_k():
    rng, truth = np.random.default_rng(0), np.repeat(range(8), 12)
    centres = 3 * rng.normal(size=(2, 200))[np.arange(8) // 4] + rng.normal(size=(8, 200))
    rows = centres[truth] + 0.8 * rng.normal(size=(96, 200))
    assert adjusted_rand_score(truth, jaxclar.cluster(rows.T, "auto").labels) > 0.9


def test_cluster_refuses_a_gradient_but_its_labels_serve_inside_one():
    X = subspaces(noise=0)[0]
    with pytest.raises(ValueError, match=r"affinity\(solve"):
        jax.make_jaxpr(jax.grad(lambda X: jaxclar.cluster(X, 3, 5.0).affinity.sum()))(X)
    slope = jax.grad(lambda X: (X[0] * jaxclar.cluster(X, 3, 5.0).labels).sum())(X)
    assert slope[0].tolist() == [0] * 10 + [1] * 10 + [2] * 10
