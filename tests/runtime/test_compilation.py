import numpy as np

import jaxclar
from experiments.data import hopkins
from jaxclar._base import padding
from jaxclar._runtime import cache, compilation, host
from tests.helpers import compilations, finish, start_python, subspaces

PROGRAM = """
import jaxclar
from tests.helpers import compilations, subspaces
jaxclar.enable_cache()
X, truth = subspaces(0, {m})
with compilations() as events:
    assert jaxclar.cluster(X, 3, 5.0).labels.tolist() == truth.tolist()
print(len(events))
"""


def test_hopkins_needs_few_programs_and_a_second_pass_none(data_folder, monkeypatch):
    monkeypatch.setattr(cache, "_stages", None)
    motions, counts = hopkins.load_hopkins(data_folder), []
    for _ in range(2):
        with compilations() as events:
            for motion in motions:
                jaxclar.cluster(motion.X, motion.k, lam=67.0, max_iter=99)
        counts.append(len(events))
    assert len({motion.X.shape for motion in motions}) > 140
    assert 0 < counts[0] <= 40  # the small stages of about ten padded shapes
    assert counts[1] == 0


def test_nearby_shapes_and_counts_share_everything():
    jaxclar.CLAR(2).fit(subspaces(0, 20, (30, 30))[0].T)
    with compilations() as events:
        jaxclar.CLAR(4).fit(subspaces(0, 33, (21, 22, 23, 24))[0].T)
    assert not events


def test_padding_adds_at_most_an_eighth_to_a_large_size():
    assert max(padding.rung(n, 128) / n for n in range(1024, 70_000)) < 1.125


def test_an_xla_without_the_options_still_works(monkeypatch):
    monkeypatch.setattr(compilation, "_QUICK", {"xla_no_such_option": True})
    monkeypatch.setattr(compilation, "quick_options", compilation.quick_options.__wrapped__)
    assert compilation.quick_options() is None
    assert compilation.compiled()(lambda a: 2 * a)(np.int32(4)) == 8


def test_an_eager_call_waits_once(monkeypatch):
    waits, wait, X = [], host.wait, subspaces()[0]
    monkeypatch.setattr(host, "wait", lambda tree: (waits.append(1), wait(tree))[1])
    jaxclar.cluster(X, 3)
    jaxclar.CLAR(3).fit(X.T)
    assert len(waits) == 2


def test_the_cache_is_shared_and_survives_damage(tmp_path):
    def start(m, folder=tmp_path):
        return start_python(
            "-W", "error", "-c", PROGRAM.format(m=m), JAX_COMPILATION_CACHE_DIR=str(folder)
        )

    cold = [int(finish(child)[0]) for child in [start(12), start(12)]]  # two at once
    assert int(finish(start(15))[0]) <= max(cold) - 5
    for entry in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        entry.write_bytes(entry.read_bytes()[:-40] + bytes(40))
    (tmp_path / "file").touch()  # under which no folder can be made
    for child in [start(12), start(12, tmp_path / "file" / "cache")]:
        assert int(finish(child)[0]) >= 5
    assert int(finish(start(12))[0]) <= max(cold) - 5


def test_a_full_disk_costs_only_time(tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    monkeypatch.setattr(cache, "_stages", tmp_path)
    monkeypatch.setattr("os.fsync", full)
    assert compilation.compiled()(lambda a: 3 * a)(np.int32(4)) == 12
    assert not list(tmp_path.iterdir())
