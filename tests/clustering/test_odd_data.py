import jax
import numpy as np
import pytest

import jaxclar
from jaxclar import DataWarning, cluster, clustering_error
from tests.helpers import equations, subspaces


def planted(seed=0, k=3, size=30, noise=0.05, dim=4):
    X, truth = subspaces(seed, 30, (size,) * k, dim, noise)
    return X.astype(np.float32), truth


@pytest.mark.parametrize("jitter", [0, 1e-3])
@pytest.mark.parametrize("seed", range(5))
def test_copies_of_one_sample_change_nothing(seed, jitter):
    X, _ = planted(seed, noise=0.3)
    copies = X[:, [7] * 90] + jitter * np.random.default_rng(0).normal(size=(30, 90)) / 30**0.5
    alone, found = cluster(X, 3).labels, np.asarray(cluster(np.hstack([X, copies]), 3).labels)
    assert clustering_error(alone, found[:90]) == 0
    assert (found[90:] == found[7]).all()


@pytest.mark.parametrize("seed", range(5))
def test_the_order_of_the_samples_changes_nothing(seed):
    X, order = planted(seed, 4, noise=0.2)[0], np.random.default_rng(seed).permutation(120)
    assert (
        clustering_error(np.asarray(cluster(X, 4).labels)[order], cluster(X[:, order], 4).labels)
        == 0
    )


@pytest.mark.parametrize("lam", ["auto", 5.0])
def test_too_few_distinct_samples(lam):
    with pytest.warns(DataWarning, match="only 2 distinct"):
        labels = cluster(np.repeat(planted()[0][:, [0, 50]], 6, axis=1), 3, lam).labels
    assert labels.tolist() == [0] * 6 + [1] * 6


@pytest.mark.parametrize("value,message", [(-9999, "is -9999 .* 30 times"), (0, "30 of the 180")])
def test_samples_without_data_are_named_and_spoil_no_other(value, message):
    X, truth = planted(size=50)
    with pytest.warns(DataWarning, match=message):
        labels = cluster(np.hstack([X, np.full((30, 30), value, np.float32)]), 3).labels
    assert clustering_error(truth, labels[:150]) == 0


def test_data_that_are_all_zero():
    with pytest.warns(DataWarning, match="zero everywhere"):
        assert not cluster(np.zeros((5, 20)), 3).labels.any()


def test_planes_that_must_cross_are_found_or_get_a_warning():
    X, truth = subspaces(0, 3, (40,) * 3, 2, noise=0)
    assert clustering_error(truth, cluster(X, 3).labels) == 0
    with pytest.warns(DataWarning, match="span only 3 dimensions"):
        cluster(X[:, ::3], 3)


def test_one_subspace_is_one_cluster():
    assert [int(cluster(planted(seed, 1, 100)[0], "auto").k) for seed in range(3)] == [1] * 3
    assert cluster(planted(0, 1, 100)[0], "auto", min_k=2).k >= 2


def test_copies_do_not_count_as_a_cluster():
    for seed in range(3):
        X, _ = planted(seed, size=50)
        assert cluster(np.hstack([X, X[:, [3] * 30]]), "auto").k == 3


@pytest.mark.parametrize("k,m,dim", [(30, 30, 1), (100, 150, 2)])
def test_many_clusters_are_found_unless_a_cap_is_given(k, m, dim):
    X, truth = subspaces(0, m, (10,) * k, dim, noise=0.05)
    with pytest.warns(DataWarning, match="max_k"):
        cluster(X, "auto", max_k=20)
    found = cluster(X, "auto")
    assert (found.k, clustering_error(truth, found.labels)) == (k, 0)


@pytest.mark.parametrize("lam", ["auto", 5.0])
def test_trust_is_high_on_subspaces_and_low_on_noise(lam):
    noise = np.random.default_rng(0).normal(size=(30, 120)) / 30**0.5
    assert cluster(noise, 3, lam).trust < 0.3 < 0.9 < cluster(planted()[0], 3, lam).trust


def test_wrong_labels_are_the_less_sure():
    sure, right = np.array([]), np.array([], bool)
    for seed in range(4):
        X, truth = planted(seed, size=40, noise=1.2)
        found = cluster(X, 3)
        labels = np.asarray(found.labels)
        classes = np.array([np.bincount(truth[labels == c]).argmax() for c in range(3)])
        sure, right = np.append(sure, found.confidence), np.append(right, classes[labels] == truth)
    assert sure[~right].mean() < 0.8 * sure[right].mean()


def test_partition_picks_the_good_representation():
    X, truth = planted(noise=0.2)
    useless = np.random.default_rng(0).normal(size=(90, 90))
    found = jaxclar.partition([useless, jaxclar.baselines.lrsc(X, 3, tau=2.0)], 3, X=X)
    assert (found.chosen, clustering_error(truth, found.labels)) == (1, 0)
    assert jaxclar.partition(jaxclar.solve(X, 1.0), "auto", max_k=8).k == 3
    with pytest.raises(ValueError, match="one shape"):
        jaxclar.partition([useless, np.eye(3)], 3)


def test_the_default_route_builds_no_square_matrix():
    data = jax.ShapeDtypeStruct((100, 30_000), np.float32)
    traced = jax.make_jaxpr(lambda X: cluster(X, 10))(data)
    assert max(getattr(v.aval, "size", 0) for e in equations(traced) for v in e.outvars) < 1.2e7
    assert jax.eval_shape(lambda X: cluster(X, 10), data).route == "exact"


def test_anything_with_an_array_method_is_data():
    class Tensor:
        def __array__(self, dtype=None, copy=None):
            return planted()[0]

    assert clustering_error(planted()[1], cluster(Tensor(), 3).labels) == 0
