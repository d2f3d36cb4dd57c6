import jax
import numpy as np
import pytest
from scipy.linalg import subspace_angles

import jaxclar
from tests.helpers import distance

DIMENSIONS = [2, 4, 6]


def planted(seed, m=30, size=60, noise=0.0, corruption=0.0):
    """The data, the clean data, their labels and their bases."""
    rng = np.random.default_rng(seed)
    bases = [np.linalg.qr(rng.normal(size=(m, dim)))[0] for dim in DIMENSIONS]
    clean = np.hstack([B @ rng.normal(size=(B.shape[1], size)) for B in bases])
    clean /= np.linalg.norm(clean, axis=0)
    gross = (rng.random(clean.shape) < corruption) * rng.uniform(-1, 1, clean.shape)
    X = clean + gross + noise / m**0.5 * rng.normal(size=clean.shape)
    return X, clean, np.repeat(range(3), size), bases


def worst_angle(found, bases):
    pairs = zip(np.asarray(found.bases), bases, strict=True)
    return max(subspace_angles(A[:, : B.shape[1]], B).max() for A, B in pairs)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("affine", [False, True])
def test_least_squares_is_numpys_svd(affine):
    X, _, labels, _ = planted(0, noise=0.1)
    X += affine * np.random.default_rng(1).normal(size=(30, 3))[:, labels]
    found = jaxclar.subspaces(X, labels, affine=affine)
    traced = jax.jit(lambda X, y: jaxclar.subspaces(X, y, 3, affine=affine))(X, labels)
    assert found.dimensions.tolist() == traced.dimensions.tolist() == DIMENSIONS
    for cluster, dim in enumerate(DIMENSIONS):
        offset = X[:, labels == cluster].mean(axis=1, keepdims=True) * affine
        U = np.linalg.svd(X[:, labels == cluster] - offset)[0][:, :dim]
        expected = np.linalg.norm(X - offset - U @ U.T @ (X - offset), axis=0)
        for one in (found, traced):
            np.testing.assert_allclose(one.distances(X)[cluster], expected, atol=1e-10)


@pytest.mark.parametrize("norm", ["fro", "l1", "l21"])
@pytest.mark.parametrize("noise", [0, 0.01, 0.3])
@pytest.mark.parametrize("m", [30, 200])
def test_the_dimensions_are_found_at_any_noise_and_scale(m, noise, norm):
    for seed, scale in enumerate((1e-12, 1, 1e8)):
        X, _, labels, _ = planted(seed, m, noise=noise)
        assert jaxclar.subspaces(scale * X, labels, norm=norm).dimensions.tolist() == DIMENSIONS


@pytest.mark.parametrize("seed", range(4))
def test_l1_finds_the_dimensions_and_the_clean_data_of_new_samples_too(seed):
    X, clean, _, _ = planted(seed, size=90, corruption=0.05)
    seen = np.arange(270) % 3 > 0
    model = jaxclar.CLAR(3, norm="l1", max_iter=200).fit(7 * X.T[seen].astype(np.float32))
    assert sorted(model.dimensions_) == DIMENSIONS
    for part in (seen, ~seen):
        assert distance(model.denoise(7 * X.T[part]), 7 * clean.T[part]) < 0.03


@pytest.mark.parametrize("m", [30, 200])
def test_l21_resists_outlying_samples(m):
    X, _, labels, bases = planted(0, m, noise=0.02)
    X[:, ::7] = 5 * np.random.default_rng(1).normal(size=X[:, ::7].shape)
    found = jaxclar.subspaces(X, labels, norm="l21")
    assert found.dimensions.tolist() == DIMENSIONS
    assert worst_angle(found, bases) < 0.05
    assert worst_angle(jaxclar.subspaces(X, labels, dimensions=DIMENSIONS), bases) > 1


def test_left_out_samples_empty_clusters_and_bad_input():
    X, _, labels, _ = planted(0)
    X[:, labels == 1], labels = np.nan, np.where(labels == 1, -1, labels)
    assert jaxclar.subspaces(X, labels).dimensions.tolist() == [2, 0, 6]
    for wrong, message in (({"k": 2}, "from 0 to 1"), ({"dimensions": [1, 2]}, "one number or 3")):
        with pytest.raises(ValueError, match=message):
            jaxclar.subspaces(X, labels, **wrong)


def test_subspaces_that_explain_their_labels_badly_come_with_a_warning():
    X = planted(0, noise=0.1)[0]
    mirrored, side = np.hstack([X[:, :90], -X[:, :90]]), np.repeat([0, 1], 90)
    with pytest.warns(jaxclar.DataWarning, match="nearest to their own cluster's subspace"):
        jaxclar.subspaces(mirrored, side)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_large_cluster_gets_the_basis_of_a_plain_svd(noise):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 4)) * [1, 0.5, 0.2, 0.1] @ rng.normal(size=(4, 200))
    X = np.float32(X + noise * rng.normal(size=X.shape))
    (basis,), U = jaxclar.subspaces(X, np.zeros(200, int)).bases, np.linalg.svd(X, False)[0]
    np.testing.assert_allclose(abs(np.asarray(basis).T @ U[:, :4]), np.eye(4), atol=1e-4)
