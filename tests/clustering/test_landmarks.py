import jax
import numpy as np
import pytest

import jaxclar
from tests.helpers import distance, equations, padded, subspaces

X, TRUTH = subspaces(0, 30, (1400, 900, 30), dim=3, noise=0.1)
X = X.astype(np.float32)
FEW = dict(route="landmarks", landmarks=120)


def test_a_small_cluster_is_found_and_z_is_exact():
    out = jaxclar.cluster(X, 3, 0.5, **FEW)
    assert out.route == "landmarks"
    assert jaxclar.clustering_error(TRUTH, out.labels) == 0
    exact = jaxclar.solve(X, 0.5)
    assert distance(out.Z, exact.Z) < 1e-3
    assert distance(out.E, exact.E) < 1e-3
    assert (
        distance(out.outlier_score * np.linalg.norm(X, axis=0), np.linalg.norm(exact.E, axis=0))
        < 1e-3
    )
    assert distance(out.affinity, jaxclar.affinity(exact)) < 1e-3


def test_padding_changes_nothing():
    data, mask = padded(X, 2500)
    out, expected = (
        jaxclar.cluster(data, 3, 0.5, mask=mask, **FEW),
        jaxclar.cluster(X, 3, 0.5, **FEW),
    )
    np.testing.assert_array_equal(out.landmarks, np.flatnonzero(mask)[expected.landmarks])
    np.testing.assert_array_equal(out.labels[mask], expected.labels)
    assert (out.labels[~mask] == -1).all()


@pytest.mark.parametrize("lam,norm", [("auto", "fro"), (0.001, "l1"), (0.005, "l21")])
def test_corrupted_data(lam, norm):
    data, truth = jaxclar.union_of_subspaces(
        jax.random.key(0), 3, samples=500, features=60, noise=0.05, corruption=0.05
    )
    out = jaxclar.cluster(data, 3, lam, norm, **FEW)
    assert (
        jaxclar.clustering_error(truth, out.labels) <= {"l1": 0.002, "l21": 0.05, "fro": 0.09}[norm]
    )


@pytest.mark.parametrize("lam,norm", [(1.0, "fro"), ("auto", "fro"), (0.1, "l1")])
def test_no_array_grows_faster_than_the_data(lam, norm):
    data = jax.ShapeDtypeStruct((20, 200_000), np.float32)
    traced = jax.make_jaxpr(lambda X: jaxclar.cluster(X, 3, lam, norm, route="landmarks"))(data)
    sizes = [getattr(v.aval, "size", 0) for e in equations(traced) for v in e.outvars]
    assert max(sizes) <= 2 * 20 * 200_000


def test_the_route_follows_the_budget_and_is_never_silent():
    with pytest.warns(jaxclar.ApproximationWarning, match="120 landmarks.*over the budget"):
        assert jaxclar.cluster(X, 3, 0.5, memory=1e7, landmarks=120).route == "landmarks"
    assert jax.eval_shape(lambda X: jaxclar.cluster(X, 3, 0.5), X).route == "exact"
    tall = jax.ShapeDtypeStruct((100_000, 2000), np.float32)
    assert jax.eval_shape(lambda X: jaxclar.cluster(X, 3, 0.5), tall).route == "exact"
    with pytest.raises(MemoryError, match="TB.*route='landmarks'"):
        jaxclar.cluster(np.ones((2, 10**6)), 2, 1.0, route="exact")
