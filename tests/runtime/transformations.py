"""Every pure function inside a user's program, on two devices. `test_transformations` runs it."""

import contextlib
import gc
import json
import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxclar
from jaxclar import baselines, penalties
from tests.helpers import subspaces

X, TRUTH = subspaces(0, 8, (6, 6), noise=0.1)
X = X.astype(np.float32)
PAIR, SEEN = np.stack([X, X[::-1]]), np.arange(96).reshape(8, 12) % 7 > 0


def on_graph(function):
    return lambda X: function(jaxclar.affinity(jaxclar.solve(X, 5.0)))


def gradient(norm):
    return jax.grad(lambda X: (jaxclar.solve(X, 0.5, norm, differentiable=True).Z ** 2).sum())


def least_rank(X):
    def objective(Z):
        return penalties.nuclear(Z) + penalties.l21(X - X @ Z)

    return jaxclar.minimise(objective, dict(Z=np.zeros((12, 12), X.dtype)), tol=1e-4).variables["Z"]


FUNCTIONS = {
    "solve": lambda X: jaxclar.solve(X, 5.0).Z,
    "solve l1": lambda X: jaxclar.solve(jnp.concatenate([X] * 6, 1), 0.3, "l1").Z,
    "minimise": least_rank,
    "gradient of minimise": jax.grad(lambda X: (least_rank(X) ** 2).sum()),
    "step": lambda X: jaxclar.step(*jaxclar.init(X, 0.5, "l21")).J,
    "prox_logdet": lambda X: jaxclar.prox_logdet(X, 1.0),
    "ncut": on_graph(lambda W: jaxclar.ncut(W, 2)),
    "losses": on_graph(
        lambda W: jaxclar.supervised_loss(W, TRUTH) + jaxclar.unsupervised_loss(W, 2)
    ),
    "partition": on_graph(lambda W: jaxclar.partition(W, 2).labels),
    "cluster": lambda X: jaxclar.cluster(X, "auto", min_k=2, max_k=4, observed=SEEN).labels,
    "cluster with lam": lambda X: jaxclar.cluster(X, 2, 5.0).Z,
    "landmarks": lambda X: jaxclar.cluster(X, 2, 5.0, route="landmarks", landmarks=10).labels,
    "complete": lambda X: jaxclar.complete(X, SEEN).X,
    "subspaces": lambda X: jaxclar.subspaces(X, TRUTH, dimensions=2, norm="l1").denoise(X, "l1"),
    "gradient": gradient("fro"),
    "gradient l21": gradient("l21"),
    **{
        name: lambda X, name=name: getattr(baselines, name)(X, 2).affinity
        for name in ("lrr", "ssc", "lrsc", "lsa", "omp")
    },
    "ensc": lambda X: baselines.ensc(X, 2, tol=1e-5).affinity,
}


def mesh(kind):
    return jax.make_mesh((2,), ("d",), axis_types=(kind,))


def placed(array, kind, *spec):
    return jax.device_put(array, NamedSharding(mesh(kind), P(*spec)))


def in_shard_map(f):
    mapped = jax.shard_map(
        lambda pair: f(pair[0])[None], mesh=mesh(AxisType.Auto), in_specs=P("d"), out_specs=P("d")
    )
    return jax.jit(mapped), PAIR, None


# Each gives a function, its argument, and the mesh to set.
WAYS = {
    "jit": lambda f: (jax.jit(f), X, None),
    "vmap": lambda f: (jax.jit(jax.vmap(f)), PAIR, None),
    "scan": lambda f: (
        jax.jit(lambda A: jax.lax.scan(lambda _, X: (0, f(X)), 0, A)[1]),
        PAIR,
        None,
    ),
    "shard_map": in_shard_map,
    "automatic axes": lambda f: (jax.jit(f), placed(X, AxisType.Auto, None, "d"), None),
    "explicit axes": lambda f: (
        jax.jit(f),
        placed(X, AxisType.Explicit, "d", None),
        mesh(AxisType.Explicit),
    ),
    "explicit axes, vmap": lambda f: (
        jax.jit(jax.vmap(f)),
        placed(PAIR, AxisType.Explicit, "d"),
        None,
    ),
}
# Every function runs under `shard_map`, which checks the most. The other ways run for a few.
FEW = ("solve", "cluster with lam", "gradient l21")
PAIRS = [(name, way) for name in FUNCTIONS for way in WAYS if way == "shard_map" or name in FEW]
PAIRS += [("cluster", "explicit axes, vmap"), ("subspaces", "explicit axes, vmap")]


def try_function(way, name):
    f = FUNCTIONS[name]
    program, argument, ambient = WAYS[way](f)
    if name == "gradient l21" and "explicit" in way:  # JAX transposes a loop only in a set mesh
        ambient = mesh(AxisType.Explicit)
    with jax.set_mesh(ambient) if ambient else contextlib.nullcontext():
        found = np.asarray(program(argument))
    expected = np.asarray(f(X))
    np.testing.assert_allclose(found[0] if argument.ndim == 3 else found, expected, atol=5e-3)


def try_eagerly(kind, ambient):
    data = placed(X, kind, None, "d")
    with jax.set_mesh(mesh(kind)) if ambient else contextlib.nullcontext():
        np.testing.assert_allclose(X @ np.asarray(jaxclar.solve(data, 1e4).Z), X, atol=0.01)
        found = [
            jaxclar.cluster(data, 2, 5.0).labels,
            jaxclar.cluster(X, 2).labels,
            jaxclar.cluster(data, 2, 5.0, route="landmarks", landmarks=10, sharded=True).labels,
            jaxclar.cluster(X, 2, 5.0, route="landmarks", landmarks=10, sharded=True).labels,
            jaxclar.cluster_many([data], 2, lam=5.0)[0].labels,
        ]
    for labels in found:
        np.testing.assert_array_equal(labels, TRUTH)


CASES = {f"{name} under {way}": (try_function, way, name) for name, way in PAIRS}
CASES |= {
    f"eagerly, {kind.name} axes{', set' * ambient}": (try_eagerly, kind, ambient)
    for kind, ambient in (
        (AxisType.Explicit, False),
        (AxisType.Explicit, True),
        (AxisType.Auto, True),
    )
}

if __name__ == "__main__":
    failures = {}
    gc.disable()  # tracing makes many objects, and little garbage
    for case, (attempt, *arguments) in CASES.items():
        try:
            if any(word in case for word in sys.argv[1:] or [""]):
                attempt(*arguments)
                failures[case] = None
        except Exception:
            failures[case] = traceback.format_exc()
    print(json.dumps(failures))
