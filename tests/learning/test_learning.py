import jax
import numpy as np
import optax
import pytest

import jaxclar
from examples import feature_map
from tests.helpers import central, subspaces

pytestmark = pytest.mark.usefixtures("x64")
rng = np.random.default_rng(0)
W = rng.uniform(size=(9, 9))
W = W + W.T
EDGES = W - np.diag(np.diag(W))
LABELS = np.array([0, 0, 0, 0, 1, 1, 1, 2, 2])


def test_the_losses_equal_their_definitions():
    roots = np.sqrt(W.sum(axis=1))
    walk = np.linalg.matrix_power(W / np.outer(roots, roots), 4)
    Q = np.linalg.qr(roots[:, None] * np.eye(3)[LABELS])[0]
    cosine = np.trace(Q.T @ walk @ Q) / np.linalg.norm(walk) / 3**0.5
    assert jaxclar.supervised_loss(W, LABELS, steps=4) == pytest.approx(1 - cosine)
    scale = EDGES.sum(axis=1) ** -0.5
    values = np.linalg.eigvalsh(np.eye(9) - EDGES * np.outer(scale, scale))
    assert jaxclar.unsupervised_loss(W, 3) == pytest.approx(values[:3].mean())


@pytest.mark.parametrize("loss,given", [("supervised_loss", LABELS), ("unsupervised_loss", 3)])
def test_loss_gradients_also_at_exact_blocks(loss, given):
    both = jax.jit(jax.value_and_grad(lambda W: getattr(jaxclar, loss)(W, given)))
    direction = rng.normal(size=W.shape)
    for point in (W, W * np.equal.outer(LABELS, LABELS)):
        expected = central(lambda W: both(W)[0], point, direction)
        assert np.vdot(both(point)[1], direction) == pytest.approx(expected, rel=1e-5, abs=1e-8)


PROBLEMS = [subspaces(seed, 12, (8 + seed, 9, 10), noise=0.2) for seed in range(3)]


def mean_loss(lam, gamma=1.1):
    solved = [(jaxclar.solve(X, lam, gamma=gamma), truth) for X, truth in PROBLEMS[:1]]
    return np.mean([jaxclar.supervised_loss(jaxclar.affinity(s), t) for s, t in solved])


@pytest.mark.parametrize("optimizer,start", [(optax.adam(0.4), 0.02), (optax.lbfgs(), 50.0)])
def test_fit_reaches_the_minimum_of_a_grid(optimizer, start):
    problems, labels = zip(*PROBLEMS[:1], strict=True)
    found = jaxclar.fit(problems, labels, optimizer, lam=start, steps=40)
    assert found.gamma == 1.1
    assert found.loss == pytest.approx(mean_loss(found.lam))
    assert found.loss <= 1.01 * min(map(mean_loss, np.geomspace(0.01, 100, 30))) < mean_loss(start)


def test_fit_moves_gamma_when_asked_over_problems_of_several_sizes():
    found = jaxclar.fit(*zip(*PROBLEMS, strict=True), optax.adam(0.2), lam=0.1, fit_gamma=True)
    assert found.gamma != pytest.approx(1.1)
    assert found.loss < found.history["loss"][0]


def test_fit_names_a_bad_problem():
    with pytest.raises(ValueError, match="problem 1: labels must have shape"):
        jaxclar.fit([np.eye(3)] * 2, [[0, 1, 1], [0]], optax.sgd(1), lam=1.0)


def test_a_feature_map_trained_through_clar_helps_on_unseen_problems():
    before, after = feature_map.run(steps=120)
    assert before > 0.2
    assert after < before / 4


def test_the_neighbour_loss_equals_its_definition():
    rng = np.random.default_rng(0)
    F, W = rng.normal(size=(4, 9)), rng.random((9, 9)) * (1 - np.eye(9))
    unit = F / np.linalg.norm(F, axis=0)
    distances = ((unit[:, :, None] - unit[:, None]) ** 2).sum(axis=0)
    expected = (
        np.average(distances, weights=W)
        - 0.3 * np.linalg.slogdet(np.eye(4) + unit @ unit.T * 5 / 9)[1]
    )
    padded = np.pad(F, ((0, 0), (0, 2)), constant_values=np.nan), np.pad(W + np.eye(9), (0, 2))
    found = jaxclar.neighbour_loss(*padded, spread=0.3, scale=5.0, mask=np.arange(11) < 9)
    assert float(found) == pytest.approx(expected, rel=1e-5)
