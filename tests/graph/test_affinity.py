"""The kinds of affinity, against plain NumPy, and through every interface."""

import jax
import numpy as np
import pytest
from sklearn.metrics.pairwise import rbf_kernel

import jaxclar
from experiments import numpy_baseline
from jaxclar import affinity, clustering_error, ncut
from tests.helpers import distance, equations, subspaces

pytestmark = pytest.mark.usefixtures("x64")
X, TRUTH = subspaces(noise=0.05)
Z = np.random.default_rng(0).normal(size=(9, 9))


def strongest(A, keep):
    return A * (np.sort(A, axis=0)[-keep] <= A)


def test_absolute_and_thinned():
    off = 1 - np.eye(9)
    assert distance(affinity(Z, kind="absolute"), abs(Z) + abs(Z.T)) < 1e-14
    half = strongest(abs(Z) * off, 3)
    assert distance(affinity(Z, kind="absolute", keep=3), half + half.T) < 1e-14
    half = strongest(numpy_baseline.affinity(Z) * off, 3)
    assert distance(affinity(Z, keep=3), (half + half.T) / 2) < 1e-10


@pytest.mark.parametrize("kind", ["angular", "absolute"])
def test_anchors_are_cut_without_a_square_matrix(kind):
    data, truth = subspaces(0, 12, (100,) * 3)
    codes = np.linalg.solve(
        data[:, ::10].T @ data[:, ::10] + np.eye(30) / 9, data[:, ::10].T @ data
    )
    W = affinity(codes, kind=kind, keep=5)
    if kind == "absolute":
        assert distance(W, strongest(abs(codes), 5).T @ strongest(abs(codes), 5)) < 1e-14
    assert clustering_error(truth, ncut(W, 3)) == clustering_error(truth, ncut(W.toarray(), 3)) == 0
    traced = jax.make_jaxpr(lambda Z: ncut(affinity(Z, kind=kind), 3))(np.zeros((30, 5000)))
    assert (
        max(getattr(v.aval, "size", 0) for e in equations(traced) for v in e.outvars) < 5000**2 / 20
    )


def test_an_edited_solution_has_the_edited_affinity():
    sol = jaxclar.solve(X, 5.0)
    edited = np.asarray(sol.Z) * (abs(sol.Z) > 0.05)
    expected = numpy_baseline.affinity(edited)
    assert distance(jax.jit(lambda sol: affinity(sol._replace(Z=edited)))(sol), expected) < 1e-9
    assert distance(affinity(jaxclar.Solution(edited, *sol[1:])), expected) < 1e-9


def squared(Z):
    return Z * Z


@pytest.mark.parametrize(
    "kind,expected",
    [("absolute", lambda Z: abs(Z) + abs(Z.T)), (squared, lambda Z: (Z * Z + Z.T * Z.T) / 2)],
)
def test_the_kind_reaches_cluster_sweep_and_the_estimator(kind, expected):
    settings = dict(lam=9.0, rank=None, on_z=["l1", "zero_diagonal"], exact=True, affinity=kind)
    found, model = jaxclar.cluster(X, 3, **settings), jaxclar.CLAR(3, **settings).fit(X.T)
    W = expected(np.asarray(found.Z))
    assert max(distance(found.affinity, W), distance(model.affinity_matrix_, W)) < 1e-9
    for labels in (found.labels, model.labels_, jaxclar.sweep([X], 3, **settings)["labels"][0]):
        np.testing.assert_array_equal(labels, ncut(W, 3))
    automatic = jaxclar.cluster(X, 3, affinity=kind)
    np.testing.assert_array_equal(automatic.labels, ncut(expected(np.asarray(automatic.Z)), 3))


def test_a_saved_model_keeps_its_kind(tmp_path):
    jaxclar.CLAR(3, lam=9.0, affinity="absolute").fit(X.T).save(tmp_path / "model.npz")
    model = jaxclar.CLAR.load(tmp_path / "model.npz")
    assert distance(model.affinity_matrix_, 2 * abs(model.representation_)) < 1e-9


@pytest.mark.parametrize(
    "settings,message",
    [
        (dict(affinity="cosine"), "affinity must be one of 'angular', 'absolute'"),
        (dict(affinity=lambda Z: Z), "no negative entry"),
        (dict(kernel=rbf_kernel), r"samples are columns.*kernel\(A.T, B.T\)"),
    ],
)
def test_what_is_no_affinity_or_kernel_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxclar.cluster(X[:, :12], 2, 5.0, **settings)
