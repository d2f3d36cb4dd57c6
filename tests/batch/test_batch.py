import collections
import shutil
import signal
import time
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans

import jaxclar
from experiments import numpy_baseline
from jaxclar import Status
from jaxclar._batch import compiled, singly
from jaxclar._penalties.proxes import polynomial
from jaxclar._runtime import memory as _memory
from tests.batch.scripts import GRID, PROBLEMS, TRUTH, plain
from tests.helpers import (
    LAM,
    SAMPLES,
    compilations,
    equations,
    finish,
    start_python,
    subspaces,
)

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(autouse=True)
def chunks(monkeypatch):
    """Compile even a few runs. It lists the group and the tasks of every chunk that runs."""
    seen, pack = [], compiled._pack
    monkeypatch.setattr(compiled, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(compiled, "_pack", lambda *a: (a[1] and seen.append(a), pack(*a))[1])
    return seen


@pytest.mark.parametrize("norm,lam", [("fro", 5.0), ("l1", 0.3)])
def test_a_batch_equals_single_runs_and_reports_bad_problems(norm, lam):
    first, second = subspaces(0, noise=0.6)[0], subspaces(1, 9, (7, 7), noise=0.6)[0]
    problems = [first, first * np.nan, second, second, np.ones(3), "text"]
    key = jax.random.key(5)
    found = jaxclar.cluster_many(problems, [3, 3, 2, 99, 2, 2], lam=lam, norm=norm, key=key)
    for index, k in ((0, 3), (2, 2)):
        single = jaxclar.cluster(problems[index], k, lam, norm, key=key)
        np.testing.assert_array_equal(found[index].labels, single.labels)
        assert (found[index].n_iter, found[index].converged) == (single.n_iter, True)
    assert (found[1].status, found[3].status) == (Status.INVALID_DATA, Status.INVALID_ARGUMENT)
    for index, words in ((1, "X[0, 0] is NaN"), (3, "n = 14"), (4, "2-D"), (5, "numbers")):
        assert words in found[index].message
        assert not found[index].converged


@pytest.mark.parametrize("route", ["exact", "auto"])
def test_a_problem_too_large_spoils_no_neighbour_in_size(monkeypatch, route):
    small, large = (subspaces(0, 6, (n, n), noise=0)[0] for n in (25, 31))
    room = 8 * 56 * (5 * 56 + 6 * 6) * (1.7 if route == "auto" else 1)
    monkeypatch.setattr(_memory, "device_bytes", lambda **_: room)
    with warnings.catch_warnings(action="ignore", category=jaxclar.ApproximationWarning):
        first, second = jaxclar.cluster_many([small, large], 2, lam=5.0, route=route, landmarks=20)
    assert (first.labels.tolist(), first.message) == ([0] * 25 + [1] * 25, first.status.message)
    assert ("exact route" if route == "exact" else "landmark") in second.message


def test_many_shapes_take_few_compilations():
    problems = [subspaces(i, 10 + i % 40, (10 + i, 10), noise=0)[0] for i in range(155)]
    with compilations() as events:
        found = jaxclar.cluster_many(problems, 2, lam=5.0)
    assert len(events) <= 6
    assert [one.labels.tolist() for one in found] == [[0] * (10 + i) + [1] * 10 for i in range(155)]


def test_on_an_accelerator_the_memory_budget_sets_the_chunks(monkeypatch, chunks):
    monkeypatch.setattr(compiled, "_width", lambda need, budget: budget / need)
    roomy = jaxclar.cluster_many(PROBLEMS, 2, lam=5.0)
    tight = jaxclar.cluster_many(PROBLEMS, 2, lam=5.0, memory=1e3)
    assert [len(tasks) for _, tasks in chunks] == [7] + [1] * 7
    assert [one.labels.tolist() for one in tight] == [one.labels.tolist() for one in roomy]


def test_a_few_runs_on_the_diagonal_route_compile_no_batch(monkeypatch, chunks):
    monkeypatch.setattr(compiled, "_asked_for", collections.Counter())
    monkeypatch.setattr(compiled, "_WORTH_COMPILING", 10)
    found = []
    for count in (0, 7):
        found.append([one.labels.tolist() for one in jaxclar.cluster_many(PROBLEMS, 2, lam=5.0)])
        assert len(chunks) == count
    assert found[0] == found[1]


@pytest.mark.system
def test_workers_give_what_this_process_does(monkeypatch):
    given = dict(method=[jaxclar.cluster, KMeans(n_init=1), lambda X, k: X[0] > 0], keys=[0, 7])
    expected, sent, send = plain(jaxclar.sweep(PROBLEMS, 2, **given)), [], singly._in_workers
    monkeypatch.setattr(singly, "_WORTH_WORKERS", 0)
    monkeypatch.setattr(singly.host, "threads", lambda: 2)
    monkeypatch.setattr(singly.memory, "host_bytes", lambda: 1e10)
    monkeypatch.setattr(singly, "_in_workers", lambda *a: (sent.extend(a[0]), send(*a))[1])
    np.testing.assert_equal(plain(jaxclar.sweep(PROBLEMS, 2, **given)), expected)
    assert len(sent) == 12  # all but the first two, and those of the user's own function


def test_the_table_is_tidy_and_equals_single_runs():
    table = pd.DataFrame(jaxclar.sweep(PROBLEMS, 2, **GRID))
    assert len(table) == len(table.drop_duplicates(["problem", "lam", "gamma", "key"])) == 84
    for row in table[table["problem"] == 3].itertuples():
        single = jaxclar.cluster(
            PROBLEMS[3], 2, row.lam, gamma=row.gamma, key=jax.random.key(row.key)
        )
        np.testing.assert_array_equal(row.labels, single.labels)
        assert row.n_iter == single.n_iter
        assert row.error == jaxclar.clustering_error(TRUTH[3], single.labels)


def test_the_grid_shares_one_svd(chunks):
    jaxclar.sweep(PROBLEMS, 2, **GRID)
    group, tasks = chunks[0]
    one, keys = (
        jax.tree.map(lambda A: A[0], compiled._pack(group, tasks)),
        tasks[0].job.stacked_keys,
    )
    traced = jax.make_jaxpr(lambda one: compiled._run_task(group.program, keys, one))(one)
    (over_grid,) = (e for e in traced.eqns if e.primitive.name == "scan")
    counts = [
        sum(e.primitive.name == "svd" for e in equations(part))
        for part in (traced, over_grid.params["jaxpr"])
    ]
    assert counts == [1, 0]


def test_jax_keys_and_a_baselines_settings_can_be_swept():
    keys = jax.random.split(jax.random.key(0), 2)
    table = jaxclar.sweep(PROBLEMS[:1], 2, method=jaxclar.baselines.lrsc, tau=[1, 2], keys=keys)
    assert list(zip(table["tau"], table["key"], strict=True)) == [(1, 0), (1, 1), (2, 0), (2, 1)]


def test_a_bad_setting_stops_the_sweep_before_it_writes(tmp_path):
    with pytest.raises(ValueError, match="gamma must"):
        jaxclar.sweep(PROBLEMS, 2, lam=1.0, gamma=[1.1, 0.9], path=tmp_path / "sweep")
    assert not list(tmp_path.iterdir())


@pytest.mark.system
def test_a_killed_sweep_resumes_and_a_second_writer_is_refused(tmp_path, chunks):
    child = start_python("-m", "tests.batch.scripts", "slowly", tmp_path)
    while len(list(tmp_path.glob("chunk-*.npz"))) < 2 and child.poll() is None:
        time.sleep(0.02)
    child.send_signal(signal.SIGSTOP)
    try:
        with pytest.raises(RuntimeError, match="another sweep is writing"):
            jaxclar.sweep(PROBLEMS, 2, path=tmp_path, **GRID)
    finally:
        child.send_signal(signal.SIGKILL)
    finish(child, -signal.SIGKILL)
    saved = len(set(jaxclar.load_sweep(tmp_path)["problem"]))
    assert 2 <= saved < 7
    resumed = plain(jaxclar.sweep(PROBLEMS, 2, path=tmp_path, **GRID))
    assert len({task.index for _, tasks in chunks for task in tasks}) == 7 - saved
    assert (
        resumed == plain(jaxclar.sweep(PROBLEMS, 2, **GRID)) == plain(jaxclar.load_sweep(tmp_path))
    )


def test_other_settings_data_and_chunks_are_never_mixed_in(tmp_path):
    jaxclar.sweep(PROBLEMS, 2, path=tmp_path, **GRID)
    with pytest.raises(ValueError, match="other grid"):
        jaxclar.sweep(PROBLEMS, 2, path=tmp_path, **GRID | {"tol": 1e-3})
    with pytest.raises(ValueError, match="other data"):
        jaxclar.sweep([*PROBLEMS[:-1], PROBLEMS[-1] + 1e-9], 2, path=tmp_path, **GRID)
    stray = tmp_path / "chunk-stray.npz"
    shutil.copy(next((SAMPLES / "sweep_v1").glob("chunk-*")), stray)
    with pytest.raises(ValueError, match="belongs to another sweep"):
        jaxclar.load_sweep(tmp_path)
    stray.write_bytes(stray.read_bytes()[:100])
    with pytest.raises(ValueError, match="chunk-stray.npz is damaged"):
        jaxclar.load_sweep(tmp_path)


def test_a_changed_prox_under_the_same_name_is_noticed(tmp_path):
    def run(weight):
        return jaxclar.sweep(PROBLEMS[:1], 2, lam=1.0, norm=lambda Q, mu: Q * weight, path=tmp_path)

    assert run(0.5)["n_iter"] == run(0.5)["n_iter"]
    with pytest.raises(ValueError, match="other code"):
        run(0.6)


@pytest.mark.filterwarnings("ignore:.*was begun with")
def test_a_sweep_saved_in_format_1_still_opens_and_resumes(tmp_path, chunks):
    folder = shutil.copytree(SAMPLES / "sweep_v1", tmp_path / "sweep")
    table = plain(jaxclar.load_sweep(folder))
    assert (table["problem"], table["lam"]) == (["lines"] * 2, [1.0, 10.0])
    assert (table["labels"], table["error"]) == ([[0, 0, 1, 1]] * 2, [0.0] * 2)
    X = np.kron(np.eye(2), [[1.0, 2.0]])
    call = dict(names=["lines"], truth=[[0, 0, 1, 1]], lam=[1, 10], path=folder)
    with pytest.raises(ValueError, match="begun with jaxclar 0.1.*force_resume"):
        jaxclar.sweep([X], 2, **call)
    again = jaxclar.sweep([X], 2, force_resume=True, **call)
    assert plain(again) == table | {"nmi": [1, 1], "ari": [1, 1]}
    assert not chunks
    manifest = folder / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"version": 1', '"version": 3'))
    with pytest.raises(ValueError, match="upgrade jaxclar"):
        jaxclar.load_sweep(folder)


def test_an_approximate_outcome_says_so():
    (found,) = jaxclar.cluster_many(PROBLEMS[:1], 2, lam=5.0, route="landmarks", landmarks=12)
    assert "approximate" in found.message


@pytest.mark.parametrize(
    "keys,names",
    [
        ([jax.random.key(0), jax.random.key(1)], [0, 1]),
        (jax.random.PRNGKey(4), [0]),
        (jax.random.split(jax.random.PRNGKey(4)), [0, 1]),
        (jax.numpy.arange(3, 5), [3, 4]),
        (7, [7]),
    ],
)
def test_keys_in_any_form(keys, names):
    assert jaxclar.sweep(PROBLEMS[:1], 2, lam=5.0, keys=keys)["key"].tolist() == names


@pytest.mark.parametrize("norm", LAM)
def test_the_vmapped_route_with_an_empty_slot(monkeypatch, chunks, norm):
    """As an accelerator takes it. No iteration here needs an SVD, so none may run one."""
    problems = [subspaces(seed, 12, (34, 34), noise=0.2)[0] for seed in range(5)]
    svds, exact = [], polynomial.exact_prox

    def counted(A, mu):
        jax.debug.callback(lambda _: svds.append(1), mu)
        return exact(A, mu)

    monkeypatch.setattr(polynomial, "exact_prox", counted)
    monkeypatch.setattr(compiled, "_width", lambda *_: 3)
    found = jaxclar.cluster_many(
        problems, 2, lam=LAM[norm], norm=norm, tol=1e-3, max_iter=61, unit=1
    )
    assert [(group.size, len(tasks)) for group, tasks in chunks] == [(3, 3), (3, 2)]
    assert not svds
    for X, one in zip(problems, found, strict=True):
        expected = numpy_baseline.solve(X, LAM[norm], norm, tol=1e-3, max_iter=61)
        assert one.n_iter == expected.n_iter
        labels = numpy_baseline.ncut(numpy_baseline.affinity(expected.Z), 2)
        assert jaxclar.clustering_error(labels, one.labels) == 0


@pytest.mark.parametrize("threads", [1, 2])
def test_one_chunk_is_packed_ahead_of_those_that_run(monkeypatch, chunks, threads):
    packed, in_turn = [], compiled.host.in_turn

    def watched(*given):
        for records in in_turn(*given):
            packed.append(len(chunks))
            yield records

    monkeypatch.setattr(compiled.host, "in_turn", watched)
    monkeypatch.setattr(compiled.host, "threads", lambda: threads)
    jaxclar.cluster_many(PROBLEMS[:4], 2, lam=5.0)
    assert packed == [min(done + threads, 4) for done in range(1, 5)]


def test_a_sweep_of_the_defaults_gives_exactly_the_labels_of_single_calls():
    problems = [subspaces(seed, 20, (25, 20 + seed, 15), 4, 1.2)[0] + 0.1 for seed in range(3)]
    table = jaxclar.sweep(problems, 3, keys=[0, 5])
    for index, key, labels in zip(table["problem"], table["key"], table["labels"], strict=True):
        single = jaxclar.cluster(problems[index], 3, key=jax.random.key(key))
        np.testing.assert_array_equal(labels, single.labels)
