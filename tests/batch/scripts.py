"""What the tests run in processes of their own: python -m tests.batch.scripts NAME ..."""

import json
import sys
import time

import jax
import numpy as np

import jaxclar
from jaxclar._batch import compiled, engine, store
from tests.helpers import shown_sizes, subspaces

PROBLEMS, TRUTH = zip(*(subspaces(s, 12, (8 + s, 9), noise=0.5) for s in range(7)), strict=True)
GRID = dict(lam=[0.1, 5.0, 300.0], gamma=[1.1, 1.3], keys=[0, 7], truth=TRUTH)
LARGE = subspaces(0, 20, (700, 500, 301), dim=3, noise=0.1)[0]


def plain(table):
    kept = (name for name in table if not name.endswith("seconds"))
    return {name: [np.asarray(v).tolist() for v in table[name]] for name in kept}


def everything(path=None, sharded=False):
    """A sweep, and one large problem whose samples do or do not divide evenly."""
    found = {"sweep": plain(jaxclar.sweep(PROBLEMS, 2, path=path, **GRID))}
    for norm, lam, n in (("fro", 1.0, 1501), ("l1", 0.02, 1500)):
        out = jaxclar.cluster(
            LARGE[:, :n], 3, lam, norm, route="landmarks", landmarks=60, sharded=sharded
        )
        found[norm] = [np.asarray(a).tolist() for a in (out.labels, out.landmarks)]
        assert 0 < float(out.trust) <= 1
        if sharded and jax.process_count() == 1:
            assert len(out.labels.sharding.device_set) == jax.device_count()
    return found


def devices(path):
    assert jax.device_count() == 4
    print(json.dumps(everything(path, sharded=True)))


def process(path, port, index):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        int(index),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    assert (jax.device_count(), jax.local_device_count()) == (3, 1 + int(index))
    found = everything(path, sharded=True)
    out = jaxclar.cluster(LARGE, 3, route="landmarks", landmarks=60, sharded=True)
    assert jaxclar.subspaces(LARGE, out.labels).dimensions.tolist() == [3, 3, 3]
    assert shown_sizes(jaxclar.plot(out)) == sorted(np.bincount(out.labels[out.landmarks]))[::-1]
    assert plain(jaxclar.sweep(PROBLEMS, 2, path=path, **GRID)) == found["sweep"]  # resumed
    engine.ROUND_SECONDS, calls = 1e9 * int(index), []  # as if one host's clock stood still

    def method(X, k):
        calls.append(X)
        return X[0] > 0

    alone = jaxclar.sweep(PROBLEMS, 2, method=method, path=f"{path}/singly")
    assert (len(alone["error"]), len(calls)) == (7, 4 - int(index))
    print(json.dumps(found))


def slowly(path):
    """A sweep of one problem a chunk, that leaves time to kill it."""
    add, engine.ROUND_SECONDS, compiled._WORTH_COMPILING = store.Store.add, 0, 0
    store.Store.add = lambda *arguments: (add(*arguments), time.sleep(1))
    jaxclar.sweep(PROBLEMS, 2, path=path, memory=1e3, **GRID)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])
