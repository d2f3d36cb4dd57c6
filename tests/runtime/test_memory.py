"""Every estimate against the memory that XLA plans, or that NumPy takes."""

import tracemalloc

import jax
import numpy as np
import pytest

import jaxclar
from jaxclar._runtime import memory

SHAPES = {"tall": (8000, 400), "wide": (100, 3000), "square": (1500, 1500)}


def gradient(norm):
    def loss(X, lam, gamma):
        return (jaxclar.solve(X, lam, norm, gamma=gamma, differentiable=True).Z ** 2).sum()

    return lambda X: jax.grad(loss, (0, 1, 2))(X, X[0, 0], X[0, 1])


def clustering(*settings, **named):
    return lambda X: jaxclar.cluster(X, 5, *settings, **named)


PROGRAMS = {
    "solve fro": lambda X: jaxclar.solve(X, 1.0),
    "solve l1": lambda X: jaxclar.solve(X, 1.0, "l1"),
    "gradient fro": gradient("fro"),
    "gradient l1": gradient("l1"),
    "cluster with lam": clustering(1.0, route="exact"),
    "cluster l21": clustering("auto", "l21", route="exact"),
    "landmarks": clustering(1.0, route="landmarks", landmarks=200),
    "complete": jaxclar.complete,
    "subspaces": lambda X: jaxclar.subspaces(X, np.arange(X.shape[1]) % 2, norm="l1"),
    "ssc": lambda X: jaxclar.baselines.ssc(X, 5, outliers=True),
    "lrr": lambda X: jaxclar.baselines.lrr(X, 5),
    "lrsc": lambda X: jaxclar.baselines.lrsc(X, 5, lam=1.0),
    "lsa": lambda X: jaxclar.baselines.lsa(X, 5),
}


def ratio(program, shape, monkeypatch, dtype=np.float32):
    estimates = []
    monkeypatch.setattr(memory, "require", lambda needed, *_: estimates.append(needed))
    compiled = jax.jit(program).lower(jax.ShapeDtypeStruct(shape, dtype)).compile()
    plan = compiled.memory_analysis()
    return max(estimates) / (
        plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
    )


@pytest.mark.system
@pytest.mark.parametrize(
    "shape", ["square", *(pytest.param(one, marks=pytest.mark.slow) for one in ("tall", "wide"))]
)
@pytest.mark.parametrize("name", PROGRAMS)
def test_an_estimate_is_safe_and_close(name, shape, monkeypatch):
    assert 1 <= ratio(PROGRAMS[name], SHAPES[shape], monkeypatch) <= 3.2


@pytest.mark.parametrize("shape", [(100, 3000), (1500, 1500)])
@pytest.mark.parametrize("route", ["exact", "landmarks"])
def test_the_estimate_for_the_defaults_against_what_numpy_takes(route, shape, monkeypatch):
    X, estimates = np.random.default_rng(0).random(shape, np.float32), []
    monkeypatch.setattr(memory, "require", lambda needed, *_: estimates.append(needed))
    jaxclar.cluster(X[:, :200], 5)
    tracemalloc.start()
    try:
        jaxclar.cluster(X, 5, route=route, landmarks=1000)
        peak = X.nbytes + tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 1 <= max(estimates) / peak <= 3.2


@pytest.mark.system
@pytest.mark.parametrize(
    "name,shape", [("landmarks", (1000, 2_000_000)), ("gradient l1", (100, 8000))]
)
def test_the_largest_problems(name, shape, monkeypatch):
    assert 1 <= ratio(PROGRAMS[name], shape, monkeypatch) <= 3.2


@pytest.mark.system
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("shape", [(2016, 640), (100, 3000)])
def test_a_float64_gradient_with_float32_products(shape, monkeypatch):
    assert 1 <= ratio(PROGRAMS["gradient l1"], shape, monkeypatch, np.float64) <= 3.2


@pytest.mark.system
def test_partition(monkeypatch):
    assert 1 <= ratio(lambda Z: jaxclar.partition(Z, 5), SHAPES["square"], monkeypatch) <= 3.2


@pytest.mark.parametrize(
    "membership,limit",
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:memory:/job", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_nested_cgroup(tmp_path, monkeypatch, membership, limit):
    for name, text in (("self", membership), ("memory.max", "max"), (limit, "123456")):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "self")
    assert memory.host_bytes.__wrapped__() == 123456


def test_an_accelerator_offers_only_its_free_memory(monkeypatch):
    class Card:
        def memory_stats(self):
            return {"bytes_limit": 80e9, "bytes_in_use": 79e9}

    monkeypatch.setattr(jax, "local_devices", lambda **_: [Card()])
    memory.require(int(0.9e9), "a solve", "wait")
    with pytest.raises(MemoryError, match="the limit is 1.0 GB"):
        memory.require(int(2e9), "a solve", "wait")
