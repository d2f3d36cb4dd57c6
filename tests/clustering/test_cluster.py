import jax
import numpy as np
import pytest

import jaxclar
from experiments import numpy_baseline
from jaxclar import Status
from tests.helpers import LAM, compilations, padded, subspaces

pytestmark = pytest.mark.usefixtures("x64")
X, TRUTH = subspaces()


@pytest.mark.parametrize("norm", LAM)
def test_cluster_is_the_papers_method(norm):
    out = jaxclar.cluster(X, 3, LAM[norm], norm, unit=1)
    expected = numpy_baseline.solve(X, LAM[norm], norm)
    np.testing.assert_array_equal(out.labels, TRUTH)
    np.testing.assert_allclose(out.Z, expected.Z, atol=1e-9)
    np.testing.assert_allclose(out.E, expected.E, atol=1e-9)
    np.testing.assert_allclose(out.affinity, numpy_baseline.affinity(expected.Z), atol=1e-8)
    scores = np.linalg.norm(expected.E, axis=0) / np.linalg.norm(X, axis=0)
    np.testing.assert_allclose(out.outlier_score, scores, atol=1e-9)
    assert (out.route, out.n_iter, out.converged) == ("exact", expected.n_iter, True)


def test_numbers_and_keys_compile_nothing():
    jaxclar.cluster(X, 3, 5.0, key=jax.random.key(0))
    with compilations() as events:
        jaxclar.cluster(X, 3, 9, key=jax.random.key(1), gamma=1.2, mu0=0.5, tol=1e-4)
    assert not events


@pytest.mark.parametrize("lam", [5.0, "auto"])
def test_float32_with_padding_under_jit_and_vmap(lam):
    data, mask = padded(X.astype(np.float32), 50, rows=2)
    run = jax.jit(jax.vmap(lambda X, mask: jaxclar.cluster(X, 3, lam, mask=mask)))
    out = run(np.stack([data, data]), np.stack([mask, mask | True]))
    np.testing.assert_array_equal(out.labels[0, mask], TRUTH)
    assert (out.labels[0, ~mask] == -1).all()
    assert (out.labels[1] == -1).all()
    assert out.status.tolist() == [Status.CONVERGED, Status.INVALID_DATA]
    assert out.affinity.shape == (2, 50, 50)
    assert out.affinity.dtype == out.lam.dtype == out.outlier_score.dtype == np.float32


@pytest.mark.parametrize("norm", LAM)
def test_auto_ignores_the_scale_and_survives_odd_data(norm):
    noisy, truth = subspaces(1, noise=0.2)
    outs = [jaxclar.cluster(scale * noisy, 3, norm=norm) for scale in (1, 1e-3, 1e3)]
    for out in outs:
        np.testing.assert_array_equal(out.labels, truth)
        assert out.lam == pytest.approx(float(outs[0].lam), rel=1e-6)
    clean = subspaces(noise=0)[0] * (np.arange(30) != 29)
    with pytest.warns(jaxclar.DataWarning, match="1 of the 30 samples are zero"):
        labels = jaxclar.cluster(clean, 3, norm=norm).labels
    np.testing.assert_array_equal(labels[:29], TRUTH[:29])


def test_the_reported_lam_is_the_one_for_unit_samples():
    out = jaxclar.cluster(7 * X, 3)
    again = jaxclar.solve(X / np.linalg.norm(X, axis=0), out.lam)
    np.testing.assert_allclose(out.Z, again.Z, atol=1e-3)


@pytest.mark.parametrize("lam", [5.0, "auto"])
def test_k_is_estimated(lam):
    for k in (2, 3, 5):
        data, truth = subspaces(k, 30, (90 // k,) * k, dim=3, noise=0.05)
        out = jaxclar.cluster(data, "auto", lam, max_k=7)
        assert out.k == k
        np.testing.assert_array_equal(out.labels, truth)


def test_outliers_score_highest():
    data = X.copy()
    data[:, [4, 17]] = np.random.default_rng(9).normal(size=(12, 2)) / 12**0.5
    assert set(np.argsort(jaxclar.cluster(data, 3, 0.6, "l21").outlier_score)[-2:].tolist()) == {
        4,
        17,
    }


def test_affine_adds_a_row_of_ones():
    along = np.tile(np.linspace(-1, 1, 15), 2)
    side = np.repeat([0.0, 1.0], 15)
    data = np.stack([(1 - side) * along, side, side * along])
    out = jaxclar.cluster(data, 2, 100.0, affine=True)
    expected = jaxclar.solve(np.vstack([data, np.ones(30)]), 100.0)
    np.testing.assert_allclose(out.Z, expected.Z, atol=1e-10)
    np.testing.assert_array_equal(out.labels, np.repeat([0, 1], 15))


@pytest.mark.parametrize(
    "changes,message",
    [
        (dict(k=31), "k must be from 1 to the number of samples n = 30, got 31"),
        (dict(k=0), "k must be an integer of at least 1"),
        (dict(k=2.5), "k must be an integer"),
        (dict(k=3, mask=np.arange(30) < 2), "n = 2"),
        (dict(lam="best"), "lam must be one of 'auto', or a number"),
        (dict(phi=0), "phi must"),
        (dict(key=0), "key must be one JAX key"),
        (dict(route="fast"), "route must be one of"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        jaxclar.cluster(X, **dict(k=3) | changes)
