"""Large float64 problems, whose corrections are multiplied in float32."""

import jax
import numpy as np
import pytest

from experiments import numpy_baseline
from jaxclar._penalties.proxes import polynomial
from tests.helpers import as_published, distance, subspaces, with_spectrum

pytestmark = pytest.mark.usefixtures("x64")
X = subspaces(0, 1900, (34,) * 3, noise=0.1)[0] / 10
LAM = 1.0


def both(data, lam=LAM, norm="l1", **settings):
    return (s.solve(data, lam, norm, **settings) for s in (as_published, numpy_baseline))


def test_float32_products_are_used_and_stay_within_a_tenth_of_tol():
    sol, expected = both(X)
    smooth = as_published.solve(X, LAM, "l1", differentiable=True)
    assert distance(sol.Z, smooth.Z) > 1e-9
    assert max(distance(sol.Z, expected.Z), distance(smooth.Z, expected.Z)) < 1e-6
    assert distance(sol.E, expected.E) < 1e-6
    assert (sol.Z.dtype, sol.E.dtype, sol.n_iter) == ("float64", "float64", expected.n_iter)
    assert np.mean((sol.E == 0) != (expected.E == 0)) < 1e-4 < np.mean(sol.E == 0)
    assert sol.residuals.data == pytest.approx(distance(X @ sol.Z + sol.E, X), rel=1e-5)


@pytest.mark.parametrize("tol", [0, 1e-8])
def test_a_tight_tolerance_keeps_float64(tol):
    sol, expected = both(X, tol=tol)
    assert distance(sol.Z, expected.Z) < 1e-10


def test_data_below_the_range_of_float32_keeps_its_error():
    sol, expected = both(X * 1e-45, 1e-48)
    assert distance(sol.E, expected.E) < 1e-10


def test_an_error_that_dwarfs_z_hands_over_to_float64():
    sol, expected = both(X, 1e-3)
    assert distance(sol.Z, expected.Z) < 1e-8


def test_gross_errors():
    rng = np.random.default_rng(0)
    sol, expected = both(X + 1e3 * rng.normal(size=X.shape) * (rng.random(X.shape) < 0.001), 1e-4)
    assert distance(sol.Z, expected.Z) < 1e-6
    assert distance(sol.E, expected.E) < 1e-6


@pytest.mark.parametrize("size,mu0", [(50.0, 0.4), (0.2, 0.2501), (0.05, 50.0)])
def test_random_starts_and_extreme_penalties(size, mu0):
    settings = dict(mu0=mu0, start=size * np.random.default_rng(0).normal(size=(102, 102)))
    sol = as_published.solve(X, LAM, "l1", **settings)
    expected = numpy_baseline.solve(X, LAM, "l1", max_iter=int(sol.n_iter), tol=0, **settings)
    assert distance(sol.Z, expected.Z) < 1e-6


def test_a_wide_problem_passes_through_every_phase():
    sol, expected = both(subspaces(0, 20, (92,) * 3, noise=0.1)[0], 0.5, "l21")
    assert distance(sol.Z, expected.Z) < 1e-6


def test_the_guard_passes_float32_rounding_and_little_more(monkeypatch):
    A = with_spectrum(np.linspace(0, 1.5, 80), (80, 80))

    def attempt():
        return jax.jit(lambda A, mu: polynomial.attempt(A, mu, 1e-8, np.float32))(A, 0.4)

    D, passed = attempt()
    assert passed
    assert distance(A - D, numpy_baseline.prox_logdet(A, 0.4)) < 1e-6
    evaluate = polynomial._evaluate
    monkeypatch.setattr(polynomial, "_evaluate", lambda *a: evaluate(*a) * (1 + 1e-5))
    assert not attempt()[1]
