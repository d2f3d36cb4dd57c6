"""Other surrogates, norms, terms on Z and kernels, against CVXPY and a plain NumPy loop."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.datasets import make_circles
from sklearn.metrics.pairwise import polynomial_kernel, rbf_kernel

import jaxclar
from experiments import numpy_baseline
from jaxclar import clustering_error, penalties
from jaxclar._batch.grid import label
from jaxclar._cli.main import main
from jaxclar._samples import kernels
from tests.helpers import as_published, central, distance, equations, padded, subspaces

pytestmark = pytest.mark.usefixtures("x64")
X, TRUTH = subspaces(0, 8, (7, 7), noise=0.1)
CHAIN = np.eye(14, k=1) + np.eye(14, k=-1)
GEMAN = penalties.spectral(lambda s, c: s / (s + c), 0.5)
FAIR = penalties.entrywise(lambda e: e - jnp.log1p(e))


def geman(A, mu):
    return numpy_baseline.spectral_prox(
        lambda s: s / (s + 0.5), lambda s: 0.5 / (s + 0.5) ** 2, A, mu
    )


def fair(Q, mu):
    b = abs(Q) - 1 - 1 / mu
    return np.sign(Q) * (b + np.sqrt(b * b + 4 * abs(Q))) / 2


CONVEX = {
    "Lasso": (
        dict(rank=None, on_z=[penalties.l1, penalties.zero_diagonal]),
        lambda Z, E: (cp.sum(cp.abs(Z)) + 5 * cp.sum_squares(E), [cp.diag(Z) == 0]),
    ),
    "simplex": (
        dict(norm="huber(0.05)", rank="nuclear", on_z=["nonnegative", "sum_to_one"]),
        lambda Z, E: (cp.normNuc(Z) + 2.5 * cp.sum(cp.huber(E, 0.05)), [Z >= 0, cp.sum(Z, 0) == 1]),
    ),
    "graph": (
        dict(norm="l21", rank="nuclear", on_z=0.3 * penalties.graph(CHAIN)),
        lambda Z, E: (
            cp.normNuc(Z)
            + 0.3 * cp.sum_squares(cp.diff(Z, axis=1))
            + 5 * cp.sum(cp.norm(E, axis=0)),
            [],
        ),
    ),
}


@pytest.mark.parametrize("name", CONVEX)
def test_convex_models_reach_cvxpys_optimum(name):
    (settings, problem), Z = CONVEX[name], cp.Variable((14, 14))
    cost, constraints = problem(Z, X - X @ Z)
    optimum = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    found = jaxclar.solve(X, 5.0, gamma=1.02, max_iter=1000, tol=1e-7, history=True, **settings)
    Z.value = np.asarray(found.Z)
    assert found.converged
    assert cost.value == pytest.approx(optimum, rel=1e-3)
    assert found.history.objective[found.n_iter - 1] == pytest.approx(optimum, rel=1e-3)
    assert all(np.max(one.violation()) < 1e-4 for one in constraints)


OTHERS = {
    "on scalars": (dict(rank=GEMAN), [geman], "fro"),
    "rotated": (dict(rank=GEMAN, norm=FAIR), [geman], fair),
    "with terms": (
        dict(on_z=[0.1 * penalties.l1, penalties.zero_diagonal]),
        [numpy_baseline.prox_logdet, *numpy_baseline.SPARSE_TERMS],
        "fro",
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_models_equal_a_numpy_loop(name):
    data, (settings, proxes, norm) = subspaces(0, 12, (35, 35), noise=0.1)[0], OTHERS[name]
    expected = numpy_baseline.solve_model(data, 2.0, proxes, norm, max_iter=40)
    found = as_published.solve(data, 2.0, max_iter=40, **settings)
    assert found.n_iter == expected.n_iter
    assert max(distance(found.Z, expected.Z), distance(found.E, expected.E)) < 1e-6
    problem, state = jaxclar.init(data, 2.0, unit=1, **settings)
    state = jax.lax.fori_loop(0, expected.n_iter, lambda _, now: jaxclar.step(problem, now), state)
    assert distance(state.Z, expected.Z) < 1e-6


@pytest.mark.parametrize("tol,within", [(1e-5, 1e-6), (1e-8, 1e-10)])
def test_float32_products_under_terms_on_z_stay_within_a_tenth_of_tol(tol, within):
    data, (settings, proxes, _) = subspaces(0, 12, (140, 140), noise=0.1)[0], OTHERS["with terms"]
    expected = numpy_baseline.solve_model(data, 2.0, proxes, max_iter=10)
    found = as_published.solve(data, 2.0, max_iter=10, tol=tol, **settings)
    assert distance(found.Z, expected.Z) < within


def test_padding_takes_no_share_of_a_sum():
    data, mask = padded(X, 20)
    found, expected = (
        jaxclar.solve(A, 5.0, mask=m, on_z="sum_to_one").Z for A, m in ((data, mask), (X, None))
    )
    assert distance(found[np.ix_(mask, mask)], np.asarray(expected)) < 1e-9


MODELS = {
    "on scalars": lambda c: dict(rank=penalties.schatten(1 + c)),
    "robust": lambda c: dict(rank=c * penalties.arctan, norm=penalties.huber(c / 10)),
    "with terms": lambda c: dict(on_z=[c / 5 * penalties.l1, c * penalties.graph(CHAIN)]),
    "kernel": lambda c: dict(kernel="rbf", rank=penalties.mcp(8 * c)),
}


@pytest.mark.parametrize("name", MODELS)
def test_gradients_in_the_data_and_the_parameters(name):
    rng = np.random.default_rng(0)
    dX, weights = rng.normal(size=X.shape), rng.normal(size=(14, 14))

    @jax.jit
    def loss(X, c):
        fixed = dict(mu0=3.0, max_iter=12, tol=0, differentiable=True)
        return jnp.sum(weights * jaxclar.solve(X, 3.0, **fixed, **MODELS[name](c)).Z)

    by_X, by_c = jax.grad(loss, (0, 1))(X, 0.5)
    assert np.vdot(by_X, dX) == pytest.approx(central(lambda A: loss(A, 0.5), X, dX), rel=1e-4)
    assert by_c == pytest.approx(central(lambda c: loss(X, c), 0.5, 1), rel=1e-4)


def ridge(A, mu):
    return A * mu / (mu + 6)


@pytest.mark.parametrize("rank", ["nuclear", "arctan", "schatten", "mcp", GEMAN, ridge], ids=label)
def test_auto_gives_every_surrogate_the_same_effective_rank(rank):
    data, truth = subspaces(0, 60, (30,) * 3, 4, 0.25)
    found = jaxclar.cluster(data, 3, rank=rank)
    assert clustering_error(truth, found.labels) == 0
    assert min(abs(np.trace(found.Z) / wanted - 1) for wanted in (6, 12)) < 0.25


@pytest.mark.parametrize("norm", ["huber(0.05)", FAIR, lambda Q, mu: Q * mu / (mu + 2)], ids=label)
def test_auto_takes_any_norm(norm):
    data, truth = subspaces(0, 30, (20,) * 3, 3, 0.3)
    found = jaxclar.cluster(data, 3, norm=norm)
    assert clustering_error(truth, found.labels) == 0
    assert 5 < np.trace(found.Z) < 15


def test_fit_learns_a_parameter():
    data, truth = subspaces(0, 12, (12, 12), 3, 0.4)
    found = jaxclar.fit(
        [data], [truth], optax.adam(0.2), lam=50.0, rank=GEMAN, fit_penalties=True, steps=8
    )
    assert found.penalties["rank"].parameters[0] != pytest.approx(0.5)
    W = jaxclar.affinity(jaxclar.solve(data, found.lam, **found.penalties))
    assert jaxclar.supervised_loss(W, truth) == pytest.approx(found.loss)
    assert found.loss < found.history["loss"][0]


def test_a_linear_kernel_gives_the_linear_z():
    expected = numpy_baseline.solve(X, 5.0).Z
    for data, kernel in ((X.T @ X, "precomputed"), (X, lambda A, B: A.T @ B)):
        assert distance(as_published.solve(data, 5.0, kernel=kernel).Z, expected) < 1e-9


def test_rbf_is_scikit_learns_on_standardised_features_at_the_median_distance():
    rows = (X.T - X.mean(axis=1)) / X.std(axis=1)
    squares = np.sort(((rows[:, None] - rows) ** 2).sum(axis=2).ravel())[14:]
    features = kernels.fit_features(1e3 * X + 5, np.ones(14, bool), kernel="rbf")[0]
    assert distance(features.T @ features, rbf_kernel(rows, gamma=1 / squares[91])) < 1e-9


@pytest.mark.parametrize("kernel", ["rbf", "precomputed", rbf_kernel], ids=label)
def test_a_kernel_separates_rings_and_predicts(kernel):
    rows, truth = make_circles(400, factor=0.3, noise=0.04, random_state=0)
    data = rbf_kernel(rows, rows[:300]) if kernel == "precomputed" else rows
    model = pickle.loads(pickle.dumps(jaxclar.CLAR(2, kernel=kernel).fit(data[:300])))
    assert clustering_error(truth, np.r_[model.labels_, model.predict(data[300:])]) == 0
    with pytest.raises(ValueError, match="under a kernel"):
        model.denoise(data)


def test_a_kernel_on_many_samples_needs_no_square_matrix():
    data = jax.ShapeDtypeStruct((5, 15_000), np.float32)
    traced = jax.make_jaxpr(lambda X: jaxclar.cluster(X, 3, kernel="rbf").labels)(data)
    assert (
        max(getattr(v.aval, "size", 0) for e in equations(traced) for v in e.outvars)
        < 15_000**2 / 5
    )


def test_ready_made_penalties_are_saved_and_a_function_says_why_not(tmp_path):
    settings = dict(
        lam=5.0, norm=penalties.huber(0.1), rank="arctan", on_z=[0.1 * penalties.graph(CHAIN)]
    )
    jaxclar.CLAR(2, max_iter=300, **settings).fit(X.T).save(tmp_path / "model.npz")
    model = jaxclar.CLAR.load(tmp_path / "model.npz")
    assert (model.norm, model.rank, model.on_z[0].weight) == (settings["norm"], "arctan", 0.1)
    assert clustering_error(TRUTH, model.predict(X.T)) == 0
    with pytest.raises(ValueError, match="function of your own.*pickle"):
        jaxclar.CLAR(2, rank=GEMAN).fit(X.T).save(tmp_path / "own.npz")


def test_the_command_takes_penalties_by_name(tmp_path, capsys):
    np.save(tmp_path / "X.npy", X.T)
    for flags in (
        ["--rank", "none", "--on-z", "0.5*l1", "--on-z", "zero_diagonal", "--lam", "5"],
        ["--rank", "mcp(2)"],
    ):
        assert main(["cluster", str(tmp_path / "X.npy"), "-k", "2", *flags]) == 0
        assert capsys.readouterr().out.split() == list(map(str, TRUTH))


@pytest.mark.parametrize(
    "settings,message",
    [
        (dict(rank=None), "no term on Z"),
        (dict(rank="l1"), "rank must act on singular values"),
        (dict(norm=penalties.zero_diagonal), "put it in on_z"),
        (dict(rank=penalties.mcp), "call it"),
        (dict(on_z=["sparse"]), "on_z must be one of"),
        (dict(on_z=penalties.graph(np.ones((3, 3)))), "there are 14 samples"),
        (dict(kernel="rbf", norm="l1"), "needs norm='fro'"),
        (dict(kernel="rbf", affine=True), "cannot be combined with affine"),
        (dict(kernel="precomputed"), "must be square"),
        (dict(kernel=lambda A, B: np.exp(A).T @ B), "not symmetric"),
        (dict(kernel=lambda A, B: -polynomial_kernel(A.T, B.T)), "not positive semidefinite"),
    ],
)
def test_what_is_not_offered_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxclar.cluster(X, 2, 5.0, **settings)
