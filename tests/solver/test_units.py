"""Algorithm 1 in any units, and what it means by converged."""

import json

import jax
import numpy as np
import pytest

import jaxclar
from experiments import numpy_baseline
from jaxclar import Status, clustering_error, penalties
from jaxclar._cli.main import main
from jaxclar._solver.units import unit_of
from tests.helpers import distance, subspaces

pytestmark = pytest.mark.usefixtures("x64")
X, TRUTH = subspaces(0, 30, (24,) * 3, noise=0.2)
X /= abs(X).max()
MODELS = {
    "fro": lambda c: dict(lam=2 / c**2),
    "l1": lambda c: dict(lam=0.05 / c, norm="l1"),
    "Huber": lambda c: dict(lam=3 / c**2, norm=penalties.huber(0.05 * c)),
    "zero diagonal": lambda c: dict(lam=2 / c**2, on_z=["zero_diagonal"]),
}


def objective(Z, model):
    norm = penalties._convert("norm", model.get("norm", "fro"))
    return float((penalties.logdet(Z) + model["lam"] * norm(X - X @ Z)).value)


@pytest.mark.parametrize("name", MODELS)
def test_the_objective_is_the_same_in_any_units(name):
    model, at_one = MODELS[name](1), jaxclar.solve(X, **MODELS[name](1))
    for c in (255, 4095, 1e-4):
        sol = jaxclar.solve(c * X, **MODELS[name](c))
        assert objective(sol.Z, model) == pytest.approx(objective(at_one.Z, model), rel=2e-3)
        assert distance(sol.E / c, at_one.E) < 0.05
        assert sol.converged == at_one.converged


def test_a_largest_entry_near_one_and_unit_one_give_the_authors_iterates():
    for data, unit in ((1.004 * X, None), (7 * X, 1)):
        sol, expected = jaxclar.solve(data, 2.0, unit=unit), numpy_baseline.solve(data, 2.0)
        assert sol.n_iter == expected.n_iter
        assert distance(sol.Z, expected.Z) < 1e-10


def test_outliers_and_zeros_do_not_set_the_unit():
    rng = np.random.default_rng(0)
    for share in (0.001, 0.05):
        gross = np.where(rng.random(X.shape) < share, rng.uniform(50, 1e4, X.shape), X)
        assert 0.9 < unit_of(np.pad(gross, 99)) <= 1
    assert unit_of(0 * X) == 1


def test_the_public_updates_keep_the_callers_units():
    model = MODELS["Huber"](255)
    (problem, state), sol = jaxclar.init(255 * X, **model), jaxclar.solve(255 * X, **model)
    state = jax.lax.fori_loop(0, sol.n_iter, lambda _, now: jaxclar.step(problem, now), state)
    assert max(distance(state.Z, sol.Z), distance(state.E, sol.E)) < 1e-6


@pytest.mark.parametrize("mu0", [0.4, 0.1, 1e-3])
def test_z_at_rest_is_not_converged_until_the_constraints_hold(mu0):
    settings = dict(norm="l21", rank=2 * penalties.nuclear, max_iter=300)
    sol, exact = (
        jaxclar.solve(X, 2.0, **settings, **how) for how in (dict(mu0=mu0), dict(exact=True))
    )
    cost = [
        (2 * penalties.nuclear(s.Z) + 2 * penalties.l21(X - X @ s.Z)).value for s in (sol, exact)
    ]
    assert sol.converged
    assert max(sol.residuals.data, sol.residuals.split) < 1e-4
    assert cost[0] == pytest.approx(float(cost[1]), rel=0.01)


def test_units_and_exact_reach_every_interface(tmp_path, capsys):
    lam, rows = 2 / 255**2, 255 * X.T
    for settings in ({}, dict(exact=True), dict(unit=1.0)):
        expected = jaxclar.solve(rows.T, lam, max_iter=200, **settings)
        model = jaxclar.CLAR(3, lam=lam, max_iter=200, **settings).fit(rows)
        assert distance(model.representation_, expected.Z) < 1e-9
    table = jaxclar.sweep([rows.T], 3, truth=[TRUTH], lam=lam, exact=[False, True])
    assert table["error"].tolist() == [0, 0]
    assert table["n_iter"].tolist() == [jaxclar.solve(rows.T, lam).n_iter, 1]
    np.save(tmp_path / "X.npy", rows)
    assert (
        main(["cluster", str(tmp_path / "X.npy"), "-k", "3", f"--lam={lam}", "--exact", "--json"])
        == 0
    )
    report = json.loads(capsys.readouterr().out)
    assert (clustering_error(TRUTH, report["labels"]), report["n_iter"]) == (0, 1)


def test_the_rule_takes_exact_and_refuses_a_unit():
    assert clustering_error(TRUTH, jaxclar.cluster(X, 3, norm="l1", exact=True).labels) == 0
    with pytest.raises(ValueError, match="unit needs a given lam"):
        jaxclar.cluster(X, 3, unit=1)


def test_a_history_that_cannot_be_kept_is_refused():
    with pytest.raises(ValueError, match="lower max_iter"):
        jaxclar.solve(X, 1.0, max_iter=10**9, history=True)


def test_distances_are_no_kernel_under_jit_either():
    distances = np.linalg.norm(X[:, :20, None] - X[:, None, :20], axis=0)
    for run in (
        lambda K: jaxclar.solve(K, 1.0, kernel="precomputed"),
        lambda K: jaxclar.cluster(K, 2, 1.0, kernel="precomputed"),
    ):
        assert jax.jit(lambda K, run=run: run(K).status)(distances) == Status.INVALID_DATA


def test_a_fill_keeps_its_error_under_jit():
    data = np.where(np.random.default_rng(0).random(X.shape) < 0.1, np.nan, X)
    assert jax.jit(jaxclar.complete)(data).error == pytest.approx(
        float(jaxclar.complete(data).error), rel=0.01
    )
