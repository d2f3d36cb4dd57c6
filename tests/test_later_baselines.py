"""LSR, SSC-OMP, EnSC, TSC and ORK, against scikit-learn and plain NumPy."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from sklearn.linear_model import ElasticNet, orthogonal_mp

import jaxclar
from jaxclar import baselines, clustering_error
from tests.helpers import subspaces

pytestmark = pytest.mark.usefixtures("x64")
X, TRUTH = subspaces(0, 15, (20,) * 3, 4, noise=0.1)
UNIT = X / np.linalg.norm(X, axis=0)


def coded(code):
    columns = (np.insert(code(np.delete(UNIT, j, 1), UNIT[:, j]), j, 0) for j in range(60))
    return np.column_stack(list(columns))


def test_omp_is_scikit_learns():
    expected = coded(lambda A, x: orthogonal_mp(A, x, n_nonzero_coefs=5))
    np.testing.assert_allclose(baselines.omp(X, 3, nonzeros=5).Z, expected, atol=1e-9)


@pytest.mark.parametrize("tau,active", [(1.0, 100), (0.9, 30)])
def test_ensc_is_scikit_learns(tau, active):
    def code(A, x):
        alpha = abs(A.T @ x).max() / (20 * tau * len(A))
        return (
            ElasticNet(alpha, l1_ratio=tau, fit_intercept=False, tol=1e-12, max_iter=10**5)
            .fit(A, x)
            .coef_
        )

    found = baselines.ensc(X, 3, gamma=20.0, tau=tau, active=active, tol=1e-8)
    assert found.converged
    np.testing.assert_allclose(found.Z, coded(code), atol=1e-4)


def test_lsr_is_a_ridge_regression():
    expected = coded(lambda A, x: np.linalg.solve(A.T @ A + np.eye(59) / 10, A.T @ x))
    np.testing.assert_allclose(baselines.lsr(X, 3, zero_diagonal=True).Z, expected, atol=1e-9)
    G = UNIT.T @ UNIT
    np.testing.assert_allclose(
        baselines.lsr(X, 3).Z, np.linalg.solve(G + np.eye(60) / 10, G), atol=1e-9
    )


def test_tsc_keeps_the_largest_cosines():
    cosines = abs(UNIT.T @ UNIT - np.eye(60))
    half = np.exp(-2 * np.arccos(cosines)) * (cosines >= np.sort(cosines)[:, -3:-2])
    np.testing.assert_allclose(baselines.tsc(X, 3).affinity, half + half.T, atol=1e-9)


@pytest.mark.parametrize("name", ["lsr", "omp", "ensc", "tsc"])
def test_a_batch_gives_the_labels_of_jit(name):
    method = getattr(baselines, name)
    labels = jax.jit(lambda X: method(X, 3).labels)(X)
    assert clustering_error(TRUTH, labels) < 0.1
    np.testing.assert_array_equal(jaxclar.cluster_many([X], 3, method=method)[0].labels, labels)


def test_ork_separates_motions_under_perspective_with_gaps_and_a_row_of_ones():
    rng, bodies = np.random.default_rng(0), []
    for turn, step in rng.normal(size=(2, 2, 3)):
        points = rng.uniform(-1, 1, (40, 3))
        moved = [
            Rotation.from_rotvec(0.1 * f * turn).apply(points) + 0.1 * f * step for f in range(8)
        ]
        bodies.append(np.vstack([(one[:, :2] / (one[:, 2:] + 5)).T for one in moved]))
    seen = np.repeat(rng.random((8, 80)) > 0.1, 2, axis=0)
    tracks = np.where(seen, np.hstack(bodies) + 1e-4 * rng.normal(size=seen.shape), np.nan)
    found = baselines.ork(tracks, 2, observed=seen)
    assert clustering_error(np.repeat([0, 1], 40), found.labels) < 0.03
    longer, with_ones = (np.pad(A, ((0, 1), (0, 0)), constant_values=1) for A in (tracks, seen))
    (batched,) = jaxclar.cluster_many([longer], 2, observed=[with_ones], method=baselines.ork)
    np.testing.assert_array_equal(batched.labels, found.labels)


@pytest.mark.parametrize("name", ["Seq059", "Seq084"])
def test_ork_thins_its_kernels_rightly_in_float32(data_folder, name):
    path = data_folder / "Hard" / f"{name}_Clip01_Tracks.mat"
    if not path.exists():
        pytest.skip(f"needs {path.name} of KT3DMoSeg")
    film = jaxclar.read(path)
    found = baselines.ork(np.float32(film.X.T), len(set(film.truth)), observed=film.observed.T)
    assert clustering_error(film.truth, found.labels) < 0.1
