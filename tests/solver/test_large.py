"""The shortcuts at the start of a large solve, taken here by force on small ones."""

import jax
import numpy as np
import pytest

import jaxclar
from experiments import numpy_baseline
from jaxclar._solver import bases, problem, rotated
from tests.helpers import (
    as_published,
    distance,
    factorised_shapes,
    padded,
    subspaces,
    with_spectrum,
)

pytestmark = pytest.mark.usefixtures("x64")
X = subspaces(0, 173, (23,) * 3, noise=0.1)[0]  # no other test has programs for this shape


@pytest.fixture(autouse=True)
def large(monkeypatch):
    monkeypatch.setattr(problem, "_LARGE", 0)


@pytest.fixture
def shortcuts(monkeypatch):
    """The first iterations that were skipped."""
    taken, skip = [], rotated._step_from_identity
    monkeypatch.setattr(rotated, "_step_from_identity", lambda *a: (taken.append(1), skip(*a))[1])
    return taken


@pytest.mark.parametrize("norm,lam", [("l1", 0.1), ("l21", 0.3)])
def test_a_padded_batch_with_a_bad_member(norm, lam, shortcuts):
    data, mask = padded(X, 75)
    solve = jax.jit(jax.vmap(lambda lam: as_published.solve(data, lam, norm, mask=mask)))
    sol, expected = solve(np.array([lam, -1])), numpy_baseline.solve(X, lam, norm)
    assert shortcuts
    assert sol.n_iter.tolist() == [expected.n_iter, 0]
    assert distance(sol.Z[0][np.ix_(mask, mask)], expected.Z) < 1e-7
    assert distance(sol.E[0][:, mask], expected.E) < 1e-7
    assert np.abs(sol.Z[0][~mask]).max() < 1e-12
    assert np.isnan(sol.Z[1]).all()


@pytest.mark.parametrize("rank,max_iter", [("logdet", 1), ("nuclear", 3)])
def test_the_first_iteration_is_that_of_step(rank, max_iter, shortcuts):
    sol = jax.jit(lambda X: as_published.solve(X, 0.1, "l1", rank=rank, max_iter=max_iter))(X)
    fixed, state = jaxclar.init(X, 0.1, "l1", rank=rank, unit=1)
    for _ in range(max_iter):
        state = jax.jit(jaxclar.step)(fixed, state)
    assert shortcuts
    assert sol.n_iter == max_iter
    np.testing.assert_allclose(sol.Z, state.Z, atol=1e-10)
    assert sol.residuals.split == pytest.approx(distance(state.J, state.Z))


@pytest.mark.parametrize("scale", [0, 1e-20, 1, 1e8])
def test_the_bases_of_float32_data_of_low_rank(scale):
    data = np.float32(scale * with_spectrum(np.geomspace(100, 0.01, 40), X.shape))
    assert factorised_shapes(bases.singular_bases, data, 1e-4) == {(69, 69)}  # and not X itself
    U, s, V = (np.float64(part) for part in jax.jit(bases.singular_bases)(data, 1e-4))
    assert np.linalg.norm((U * s) @ V.T - data) <= 1e-5 * np.linalg.norm(np.float64(data))
    # What the update of Z takes for the identity:
    weighted = U * s / np.sqrt(1 + s * s)
    assert np.abs(weighted.T @ weighted + np.diag(1 / (1 + s * s)) - np.eye(len(s))).max() < 1e-4
