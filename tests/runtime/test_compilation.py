import gc
import os
import shutil

import jax
import numpy as np
import pytest

import jaxclar
from experiments.data import hopkins
from jaxclar._runtime import compilation, host, padding
from tests.helpers import ROOT, compilations, finish, imitate_a_device, start_python, subspaces

PROGRAM = """
import jax, jaxclar
from tests.helpers import subspaces
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))
jaxclar.enable_cache()
{before}
X, truth = subspaces(0, {m})
assert jaxclar.cluster(X, 3, 5.0).labels.tolist() == truth.tolist()
print(sum(hits))
"""


def start(folder, m=12, before="", **environment):
    program = PROGRAM.format(m=m, before=before)
    return start_python(
        "-W", "error", "-c", program, JAX_COMPILATION_CACHE_DIR=str(folder), **environment
    )


def hits(child):
    return int(finish(child)[0])


def test_hopkins_needs_few_programs_and_a_second_pass_none(data_folder):
    motions, counts = hopkins.load_hopkins(data_folder), []
    jaxclar.cluster(subspaces()[0], 3, lam=67.0)  # Some small programs serve the whole process.
    for _ in range(2):
        with compilations() as events:
            for motion in motions:
                jaxclar.cluster(motion.X, motion.k, lam=67.0, max_iter=99)
        counts.append(len(events))
    assert len({motion.X.shape for motion in motions}) > 140
    assert counts == [1, 0]  # the loop on scalars, for this max_iter


def test_after_a_first_fit_no_shape_or_method_compiles_anything():
    jaxclar.CLAR(2).fit(subspaces(0, 20, (30, 30))[0].T)
    rows = subspaces(0, 33, (21, 22, 23, 24), noise=0.6)[0].T
    with compilations() as events:
        for k in (4, "auto"):
            model = jaxclar.CLAR(k).fit(rows)
            (
                model.predict(rows[:7]),
                model.transform(rows[:9]),
                model.denoise(rows),
                model.affinity_matrix_,
            )
    assert not events


def test_padding_adds_at_most_an_eighth_to_a_large_size():
    assert max(padding.round_up(n, 128) / n for n in range(1024, 70_000)) < 1.125


@pytest.mark.system
def test_clearing_jaxs_caches_frees_the_programs():
    X, backend = subspaces()[0], jax.devices()[0].client
    jaxclar.cluster(X, 3, 5.0, max_iter=98)
    stage = compilation.compiled(lambda a: 5 * a)
    before = len(backend.live_executables())
    stage(np.int32(1))
    assert len(backend.live_executables()) > before
    jax.clear_caches()
    gc.collect()
    assert len(backend.live_executables()) <= 1
    assert stage(np.int32(2)) == 10


@pytest.mark.system
def test_a_first_fit_in_a_thread_that_outlives_the_main_one():
    program = """
import threading, jaxclar
from tests.helpers import subspaces
def late():
    threading.main_thread().join()
    print(jaxclar.cluster(subspaces()[0], 3).labels.tolist())
threading.Thread(target=late).start()
"""
    assert finish(start_python("-c", program))[0] == f"{subspaces()[1].tolist()}\n"


def test_on_an_accelerator_the_data_stay_on_the_device(monkeypatch):
    X, truth = subspaces(0, 600, (700, 700))
    data, fetched, asarray = jax.device_put(X.astype(np.float32)), [], np.asarray

    def spy(A, *arguments, **named):
        if isinstance(A, jax.Array):
            fetched.append(A.size)
        return asarray(A, *arguments, **named)

    imitate_a_device(monkeypatch)
    monkeypatch.setattr(jaxclar._validation.oddities, "_LOOKED_AT", 600 * 64)
    monkeypatch.setattr(np, "asarray", spy)
    labels, Z = jaxclar.cluster(data, 2).labels, jaxclar.solve(data, 1.0).Z
    assert 0 < max(fetched) <= 1400 * 128  # the leading directions, or a few of the samples
    assert (labels.tolist(), Z.shape) == (truth.tolist(), (1400, 1400))


def test_a_tpu_gets_float32(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert host.widest_float() == np.float32
    monkeypatch.undo()
    monkeypatch.setattr(host, "widest_float", lambda: np.float32)
    assert jaxclar.CLAR(3).fit(subspaces()[0].T).outlier_scores_.dtype == np.float32


@pytest.mark.system
def test_the_cache_is_shared_and_survives_damage_and_a_full_disk(tmp_path):
    for child in [start(tmp_path), start(tmp_path)]:  # two at once
        finish(child)
    assert hits(start(tmp_path, 15)) >= 2
    for entry in tmp_path.iterdir():
        entry.write_bytes(entry.read_bytes()[:-40] + bytes(40))
    (tmp_path / "file").touch()  # under which no folder can be made
    full = "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN); "
    full += "resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    children = (
        start(tmp_path),
        start(tmp_path / "file" / "cache"),
        start(tmp_path / "full", before=full),
    )
    assert [hits(child) for child in children] == [0, 0, 0]
    assert {entry.stat().st_size for entry in (tmp_path / "full").iterdir()} == {0}  # it did try


@pytest.mark.system
def test_the_cap_on_the_cache_holds(tmp_path):
    finish(start(tmp_path, JAX_COMPILATION_CACHE_MAX_SIZE="60000"))
    sizes = [path.stat().st_size for path in tmp_path.rglob("*") if path.is_file()]
    assert 0 < sum(sizes) <= 61_000


@pytest.mark.system
def test_a_truncated_entry_is_replaced_under_a_cap_that_came_late(tmp_path):
    finish(start(tmp_path))
    entry = max(tmp_path.glob("*-cache"), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    finish(start(tmp_path, JAX_COMPILATION_CACHE_MAX_SIZE="100000000"))
    assert entry.stat().st_size > 100


@pytest.mark.system
def test_a_package_that_changes_on_disk_leaves_no_stale_program(tmp_path):
    shutil.copytree(ROOT / "jaxclar", tmp_path / "jaxclar")
    program = """
import pathlib, sys
sys.path.insert(0, sys.argv[1])
import jaxclar
jaxclar.enable_cache()
source = pathlib.Path(sys.argv[1], "jaxclar/_synthetic.py")
source.write_text(source.read_text().replace("return X + jnp", "return 2 * X + jnp"))
print(round(float((jaxclar.union_of_subspaces(None)[0][:, 0] ** 2).sum())))
"""
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    assert [finish(start_python("-c", program, tmp_path, **cache))[0] for _ in "12"] == [
        "1\n",
        "4\n",
    ]


@pytest.mark.system
@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="only POSIX has these permissions")
def test_a_folder_that_anyone_can_write_to_is_not_used(tmp_path):
    tmp_path.chmod(0o777)
    program = "import jax, jaxclar; print(jaxclar.enable_cache()); jaxclar.union_of_subspaces(None)"
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    out, err = finish(start_python("-c", program, **settings))
    assert (out, list(tmp_path.iterdir())) == ("None\n", [])
    assert "other users can write" in err
