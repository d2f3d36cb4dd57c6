"""A grid of settings and keys over a list of problems, saved as it goes."""

import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxclar._arrays.meshes import outside_mesh
from jaxclar._batch import engine, manifest, store
from jaxclar._batch.grid import label, make_grid
from jaxclar._batch.job import Job, Record, make_jobs
from jaxclar._batch.many import outcome
from jaxclar._batch.methods import told_apart
from jaxclar._metrics import clustering_error, nmi_and_ari
from jaxclar._pipeline.cluster import cluster
from jaxclar._runtime.devices import on_every_process, on_first_process
from jaxclar._status import Status
from jaxclar._tables.runs import NO_SETTINGS
from jaxclar._validation import checks
from jaxclar._validation.unlabelled import is_unlabelled

Table = dict[str, np.ndarray]


def _is_seed(key: Any) -> bool:
    if isinstance(key, (jax.Array, np.ndarray)):
        return key.shape == () and jnp.issubdtype(key.dtype, jnp.integer)
    return isinstance(key, (int, np.integer))


def _keys(keys: Any) -> tuple[jax.Array, list[int]]:
    """Return the keys as one array, and their names in the table: their seeds or positions."""
    one_raw_key = isinstance(keys, jax.Array) and keys.dtype == np.uint32 and keys.shape == (2,)
    several = isinstance(keys, (list, tuple, range)) or (np.ndim(keys) and not one_raw_key)
    listed = list(keys) if several else [keys]
    if not listed:
        raise ValueError("keys is empty")
    if all(map(_is_seed, listed)):
        return jnp.stack([jax.random.key(int(seed)) for seed in listed]), [int(s) for s in listed]
    return jnp.stack([checks.random_key(key) for key in listed]), list(range(len(listed)))


def _truth(truth: Sequence[ArrayLike], job: Job) -> list[np.ndarray]:
    """Return each problem's true labels, numbered from 0, and -1 where a sample has none."""
    listed = [np.asarray(labels) for labels in checks.one_each("truth", truth, len(job.entries))]
    for index, (labels, entry) in enumerate(zip(listed, job.entries, strict=True)):
        if not entry.fault and labels.shape != entry.shape[1:]:
            fault = f"truth[{index}] has shape {labels.shape}"
            raise ValueError(f"{fault}, but the problem has {entry.shape[1]} samples")
    return list(map(_numbered, listed))


def _values(values: Mapping[str, Any], count: int, taken: set[str]) -> dict[str, list[Any]]:
    """Return the problems' own values, as JSON can hold them."""
    if clashing := sorted(values.keys() & (taken | NO_SETTINGS)):
        raise ValueError(f"values has {clashing[0]!r}, which is a column of the table; rename it")
    listed = {
        name: checks.one_each(f"values[{name!r}]", one, count) for name, one in values.items()
    }
    plain = {
        name: [getattr(v, "item", lambda v=v: v)() for v in one] for name, one in listed.items()
    }
    return {name: [label(v) if v == v else None for v in one] for name, one in plain.items()}


def _numbered(labels: np.ndarray) -> np.ndarray:
    numbers, present = np.full(labels.shape, -1, np.int32), ~is_unlabelled(labels)
    numbers[present] = np.unique(labels[present], return_inverse=True)[1]
    return numbers


def _scores(truth: np.ndarray, labels: np.ndarray) -> tuple[float, ...]:
    """Noise is no cluster: it is wrong, and to NMI and ARI each such sample stands alone."""
    is_noise = labels == -1
    if not is_noise.any() or set(labels.tolist()) == {-1, 1}:  # Those two are signs.
        return clustering_error(truth, labels), *nmi_and_ari(truth, labels)
    kept, alone = ~is_noise, np.where(is_noise, -1 - np.arange(len(labels)), labels)
    right = kept.mean() * (1 - clustering_error(truth[kept], labels[kept])) if kept.any() else 0
    return 1 - right, *nmi_and_ari(truth, alone)


def _score(truth: list[np.ndarray] | None, record: Record) -> store.Scored:
    if truth is None or record.status > Status.MAX_ITER or (truth[record.problem] < 0).all():
        return record, (np.nan,) * len(store.SCORES)
    labelled = truth[record.problem] >= 0
    pair = truth[record.problem][labelled], record.labels[labelled]
    return record, _scores(*pair)


def _column(values: list[Any]) -> np.ndarray:
    """Return an array that keeps numbers apart from texts."""
    return np.array(values, object if len({type(one) is str for one in values}) > 1 else None)


def _table(facts: Any, results: list[store.Scored]) -> Table:
    results = sorted(results, key=lambda scored: scored[0][:3])
    records = [record for record, _ in results]
    outcomes = [outcome(record) for record in records]
    problems = [facts["problems"][record.problem] for record in records]
    titles = told_apart([problem["name"] for problem in facts["problems"]])
    parameters = facts.get("parameters") or [{}] * len(facts["grid"])
    points = [facts["grid"][record.point] | parameters[record.point] for record in records]
    axes = dict.fromkeys([*facts["axes"], *(name for point in parameters for name in point)])
    columns = {
        "problem": [titles[record.problem] for record in records],
        **{
            name: [values[record.problem] for record in records]
            for name, values in (facts.get("values") or {}).items()
        },
        "method": [point.get("method", facts["method"]) for point in points],
        **{name: [problem[name] for problem in problems] for name in ("m", "n")},
        "k": [int(record.labels.max(initial=-1)) + 1 for record in records],
        "lam": [
            p["lam"] if p.get("lam") == "auto" else r.lam
            for p, r in zip(points, records, strict=True)
        ],
        **{name: [p.get(name, np.nan) for p in points] for name in axes if name != "lam"},
        "key": [facts["keys"]["names"][record.key] for record in records],
        **{name: [scores[i] for _, scores in results] for i, name in enumerate(store.SCORES)},
        "seconds": [record.seconds for record in records],
        "compile_seconds": [record.compile_seconds for record in records],
        "n_iter": [record.n_iter for record in records],
        "converged": [one.converged for one in outcomes],
        "status": [one.status.name for one in outcomes],
        "message": [one.message for one in outcomes],
    }
    labels = np.fromiter((record.labels for record in records), object, len(records))
    return {name: _column(values) for name, values in columns.items()} | {"labels": labels}


@outside_mesh
def sweep(
    problems: Sequence[ArrayLike],
    k: int | str | Sequence[int],
    *,
    keys: Any = (0,),
    truth: Sequence[ArrayLike] | None = None,
    names: Sequence[str] | None = None,
    values: Mapping[str, Sequence[Any]] | None = None,
    observed: Sequence[ArrayLike | None] | None = None,
    method: Any = cluster,
    path: str | os.PathLike[str] | None = None,
    force_resume: bool = False,
    memory: float | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> Table:
    """Cluster every problem by every method, at every combination of the settings that are lists.

    Args:
        problems: matrices with samples as columns. The sequence may build them on demand. Sparse
            ones stay sparse for the defaults, and are else made dense one at a time.
            A problem may be a list of views. A method whose first parameter is `views` gets that
            list, and any other gets them stacked.
        k: the number of clusters, for all problems or for each.
        observed: for each problem, as in `cluster`, or None.
        method: `cluster`; a baseline; a function f(X, k) that returns labels, or a result with
            `labels`; or a clusterer of scikit-learn. For several, give a list, or a dictionary by
            their names. A pair of a method and a dictionary gives it settings of its own.
        keys: integer seeds or JAX keys: one, a list or an array.
        truth: each problem's true labels. They fill the scores, and steer nothing. A sample whose
            label is NaN, None, "NA" or empty is not scored. One that a method gives -1 is wrong.
        names: each problem's name, in place of its position. Equal names are numbered.
        values: by name, a number or a text for each problem, such as its level of noise. Each
            becomes a column, which `plot` can draw a curve over.
        path: a folder to save into as the sweep goes. The same call resumes from it, and tries
            again the runs that raised.
        force_resume: whether to resume though the version of jaxclar, or a function of yours,
            cannot be shown to be the same.
        memory: the bytes that a chunk may take on each device, as in `cluster_many`.
        progress: whether to show a progress bar; by default only on a terminal.
        **settings: passed to each method that takes them. A list makes an axis of any; for `on_z`,
            a list of lists does. `of_problem` makes one a function of the problem.

    Returns:
        Columns for `pandas.DataFrame`, one row a run. They are problem, the `values`, method, m, n,
        k, lam, the other settings swept, the parameters of swept penalties, key, error, nmi, ari,
        seconds, compile_seconds, n_iter, converged, status, message and labels; and with
        `observed`, completed. A method that raises gets the status RAISED. Runs that are compiled
        together share their time evenly.

    Raises:
        ValueError: for a bad setting, or if `path` holds a different sweep.
        RuntimeError: if another sweep is writing to `path`.

    >>> X = np.kron(np.eye(2), [[1.0, 2.0]])
    >>> table = sweep([X], 2, truth=[[0, 0, 1, 1]], lam=[1.0, 10.0])
    >>> table["lam"].tolist(), table["error"].tolist()
    ([1.0, 10.0], [0.0, 0.0])
    """
    key_array, key_names = _keys(keys)
    grid = make_grid(method, settings)
    jobs = make_jobs(problems, k, observed, key_array, grid)
    job, count = jobs[0], len(jobs[0].entries)
    titles: list[Any] = list(range(count))
    if names is not None:
        titles = list(map(str, checks.one_each("names", names, count)))
    labels = None if truth is None else _truth(truth, job)
    shared = path is not None or jax.process_count() > 1
    facts = manifest.identity(grid, job, titles, key_names, labels, verify=shared)
    facts["values"] = values and _values(values, count, {"lam", *grid.axes}.union(*grid.parameters))
    if len(set(on_every_process(lambda: manifest.digest(facts)))) > 1:
        raise ValueError("the processes were given different problems or settings")

    saved = None if path is None else store.Store(Path(path), facts, force_resume)
    try:
        results = [] if saved is None else on_first_process(saved.open)
        results = [_score(labels, record) for record, _ in results]  # Format 1 has only the error.
        raised = {record[:2] for record, _ in results if record.status == Status.RAISED}
        results = [scored for scored in results if scored[0][:2] not in raised]
        done = {record[:2] for record, _ in results}
        for records in engine.run(jobs, memory, progress, done):
            chunk = [_score(labels, record) for record in records]
            if saved is not None:
                on_first_process(functools.partial(saved.add, chunk))
            results += chunk
    finally:
        if saved is not None:
            saved.close()
    table = _table(facts, results)
    if observed is not None:
        job_at = {point: job for job in jobs for point in job.points}
        rows = sorted((record for record, _ in results), key=lambda record: record[:3])
        filled = (job_at[row.point].completed(row.problem, row.labels) for row in rows)
        table["completed"] = np.fromiter(filled, object)
    return table


def load_sweep(path: str | os.PathLike[str]) -> Table:
    """Return the table of a saved sweep, finished or not. It needs neither the data nor the lock.

    Args:
        path: the folder that `sweep` was given.

    Returns:
        The columns that `sweep` returns, apart from `completed`.

    Raises:
        FileNotFoundError: if the folder holds no sweep.
        ValueError: if a file in it is damaged, or is from a later format.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = sweep([np.kron(np.eye(2), [[1.0, 2.0]])], 2, lam=[1.0, 10.0], path=folder)
    ...     load_sweep(folder)["lam"].tolist()
    [1.0, 10.0]
    """
    facts = store.read_manifest(Path(path))["sweep"]
    return _table(facts, store.read_results(Path(path), facts))
