"""What a batch or a sweep is to compute, checked before any of it runs."""

import numbers
from collections.abc import Sequence, Set
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclar._arrays.columns import Data, is_sparse
from jaxclar._batch import methods
from jaxclar._batch.grid import Grid, is_list
from jaxclar._batch.methods import Answer
from jaxclar._gaps.completion import fill_gaps, refill
from jaxclar._gaps.filling import Fill
from jaxclar._pipeline.arguments import make_settings
from jaxclar._pipeline.cluster import cluster
from jaxclar._runtime.memory import make_dense
from jaxclar._status import Status
from jaxclar._validation import checks, gaps, oddities
from jaxclar.baselines import ork


class Record(NamedTuple):
    """The result for one problem, one point of the grid and one key."""

    problem: int
    point: int
    key: int
    labels: np.ndarray
    n_iter: int
    status: int
    lam: float
    message: str = ""
    seconds: float = np.nan
    compile_seconds: float = np.nan


class Entry(NamedTuple):
    """What is known of a problem without keeping its data."""

    shape: tuple[int, int]
    dtype: str
    k: int | str
    fault: tuple[Status, str] | None = None  # why it cannot run
    views: tuple[int, ...] = ()  # the rows at which its second and later views start


class Job(NamedTuple):
    """Every problem, at every point of one `Variant`, with every key."""

    problems: Sequence[Any]
    entries: list[Entry]
    method: Any
    static: dict[str, Any]  # settings that fix the program
    points: dict[int, dict[str, Any]]  # the traced settings, by each point's place in the grid
    stacked_keys: jax.Array
    keys: list[jax.Array]
    observed: Sequence[Any] | None
    filled: dict[int, Fill]  # what `fill_gaps` has given so far

    @property
    def sound(self) -> list[int]:
        """The problems that can run."""
        return [index for index, entry in enumerate(self.entries) if not entry.fault]

    @property
    def first_point(self) -> dict[str, Any]:
        """The traced settings of one point. Those of the others differ only in their numbers."""
        return next(iter(self.points.values()))

    @property
    def passes_gaps(self) -> bool:
        """Whether the method is a baseline that is told of the gaps, and so needs no fill."""
        return self.observed is not None and self.method is ork

    def given(self, index: int) -> Data:
        """Return a sound problem's matrix, with NaN in its gaps. A sparse one stays sparse."""
        return _matrix(self.problems[index], self.observed, index)

    def _fill(self, index: int) -> tuple[Fill, np.ndarray]:
        X = self.given(index)
        seen, affine = ~np.isnan(X), bool(self.static.get("affine"))
        if index not in self.filled:
            everyone = np.ones(X.shape[1], bool)
            self.filled[index] = fill_gaps(X, seen, everyone, affine, f"problem {index}: ")
        return self.filled[index], seen

    def data(self, index: int) -> np.ndarray:
        """Return a sound problem as a dense matrix with no gaps."""
        if self.observed is None:
            return make_dense(self.given(index), "this method")
        first, seen = self._fill(index)
        return np.asarray(gaps.without_scarce(first.X, seen))

    def completed(self, index: int, labels: np.ndarray | None = None) -> np.ndarray | None:
        """Return a problem with its gaps filled, again in each cluster if it has `labels`.

        None if it is not sound, or gaps were not allowed.
        """
        if self.observed is None or self.entries[index].fault:
            return None
        found, seen = self._fill(index)
        if labels is not None and labels.max() >= 0:
            affine = bool(self.static.get("affine"))
            found = refill(found, seen, labels, int(labels.max()) + 1, affine, f"problem {index}: ")
        return np.asarray(found.X)


class Task(NamedTuple):
    """One problem of a job, at some of its points, with every key."""

    job: Job
    index: int  # type: ignore[assignment]
    points: tuple[int, ...]

    @property
    def entry(self) -> Entry:
        """What is known of the problem."""
        return self.job.entries[self.index]

    def without(self, done: Set[tuple[int, int]]) -> "Task":
        """Return the task less the (problem, point) pairs that are done."""
        return self._replace(points=tuple(p for p in self.points if (self.index, p) not in done))

    def record(self, point: int, key: int, found: Answer, seconds: list[float]) -> Record:
        """Return the record of a run, from its answer and its times of running and compiling."""
        labels = found.labels[: self.entry.shape[1]].copy()
        lam = self.job.points[point].get("lam", float(found.lam))
        message = "approximate, by the landmark route" if found.is_approximate else ""
        outcome = labels, int(found.n_iter), int(found.status), lam, message
        return Record(self.index, point, key, *outcome, *seconds)

    def refusals(self, status: Status, message: str) -> list[Record]:
        """Return records that say why the runs gave no labels."""
        found = Answer(np.full(self.entry.shape[1], -1, np.int32), 0, status, np.nan, False)
        runs = ((point, key) for point in self.points for key in range(len(self.job.keys)))
        return [self.record(*run, found, [])._replace(message=message) for run in runs]


def _matrix(X: Any, observed: Sequence[Any] | None, index: int) -> Data:
    X = checks.stacked_views(X)[0]
    if observed is None and is_sparse(X):
        return checks.sparse_matrix("X", X)
    if observed is None or observed[index] is None:
        return np.asarray(checks.data(X, None)[0])
    X, seen, _ = gaps.check(X, observed[index], None)
    return np.where(seen, X, np.nan)


def _inspect(X: Any, observed: Sequence[Any] | None, index: int, k: Any) -> Entry:
    shape, dtype, blame = (0, 0), "", Status.INVALID_DATA
    oddities.review_frame(X)
    try:
        X, views = checks.stacked_views(X)
        check = checks.sparse_matrix if is_sparse(X) else checks.matrix
        values = check("X", X.data if np.ma.isMaskedArray(X) else X)
        shape, dtype = values.shape, str(values.dtype)
        _matrix(X, observed, index)
        blame = Status.INVALID_ARGUMENT
        if not (isinstance(k, str) and k == "auto"):
            k = checks.cluster_count(k, None, np.ones(shape[1], bool))[1]
    except ValueError as error:
        count = int(k) if isinstance(k, numbers.Integral) else 0
        return Entry(shape, dtype, count, (blame, str(error)))
    return Entry(shape, dtype, k, views=views)


def _check_settings(job: Job) -> None:
    """Raise the error of one of our methods for a bad setting, by trying every point in turn."""
    if not (methods.is_ours(job.method) and job.sound) or methods.takes_views(job.method):
        return
    entry = job.entries[job.sound[0]]
    X, mask = jax.ShapeDtypeStruct(entry.shape, entry.dtype), np.ones(entry.shape[1], bool)
    for point in job.points.values():
        given: Any = {
            n: v for n, v in (job.static | point).items() if not isinstance(v, methods.OfProblem)
        }
        if job.method is cluster:
            make_settings(X, mask, entry.k, **given | {"route": None})
        elif check := getattr(job.method, "_check_settings", None):
            check(given, entry.dtype)


def make_jobs(
    problems: Sequence[Any], k: Any, observed: Sequence[Any] | None, keys: jax.Array, grid: Grid
) -> list[Job]:
    """Check each problem and setting, and return a job for each variant of the grid."""
    if getattr(problems, "ndim", 3) != 3:
        raise ValueError("problems must be a list of matrices; for one matrix pass [X]")
    counts = checks.one_each("k", k, len(problems)) if is_list(k) else [k] * len(problems)
    seen = None if observed is None else checks.one_each("observed", observed, len(counts))
    entries = [_inspect(problems[index], seen, index, count) for index, count in enumerate(counts)]
    fills: dict[bool, dict[int, Fill]] = {False: {}, True: {}}  # Jobs share them, by `affine`.
    jobs = []
    for variant in grid.variants:
        filled = fills[bool(variant.static.get("affine"))]
        jobs.append(Job(problems, entries, *variant, keys, list(keys), seen, filled))
        _check_settings(jobs[-1])
    return jobs
