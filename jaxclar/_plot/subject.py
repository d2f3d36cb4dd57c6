"""What the picture needs of any result: a sparse graph on some samples, and their labels."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxclar._arrays.factors import Spectrum
from jaxclar._consensus.choice import BY_KERNEL
from jaxclar._graph import neighbours
from jaxclar._pipeline import pipeline
from jaxclar._pipeline.result import Clustering, tried_scores
from jaxclar._runtime import host
from jaxclar._samples.kernels import standardised_rows
from jaxclar._samples.prepare import as_given
from jaxclar._solver.solution import History

MOST_SHOWN = 1200  # samples; the layout of more would take longer than the fit
_NEIGHBOURS = 10


class Subject(NamedTuple):
    """The samples that are shown."""

    graph: Any  # SciPy's CSR, symmetric
    labels: np.ndarray
    confidence: np.ndarray | None
    total: int  # how many samples were clustered
    k_scores: dict[int, float] | None = None
    history: History | None = None
    names: tuple[Any, ...] | None = None


def _choose(labels: np.ndarray) -> np.ndarray:
    """Draw at most `MOST_SHOWN` samples at random, with a dozen of even the smallest cluster."""
    rng, real = np.random.default_rng(0), np.flatnonzero(labels >= 0)
    if not len(real):
        raise ValueError("the clustering failed, so there is nothing to draw; see its status")
    groups = [rng.permutation(real[labels[real] == c]) for c in np.unique(labels[real])]
    share = MOST_SHOWN / len(real)
    return np.sort(np.concatenate([one[: max(int(share * len(one)), 12)] for one in groups]))


def _graph(K: Spectrum, index: np.ndarray, phi: float) -> Any:
    """Return the strongest edges among some of the samples."""
    few = K._replace(V=K.V[index], mask=np.ones(len(index), bool))
    return neighbours.thinned_graph(few, _NEIGHBOURS, phi) / 2


def _flat(X: np.ndarray) -> Spectrum:
    """Return a factor whose graph joins the samples that the Gaussian kernel finds near."""
    V = standardised_rows(X)
    return Spectrum(V, np.ones_like(V[0]), np.zeros((), V.dtype), None)


def _of_clustering(result: Clustering) -> Subject:
    fitted, settings = host.fetch(result._fitted), result._settings
    labels = np.asarray(result.labels)
    if labels.ndim != 1:
        raise ValueError("result holds a batch of clusterings; plot one at a time")
    rows = np.arange(len(labels)) if result.landmarks is None else np.asarray(result.landmarks)
    index, solved = _choose(labels[rows]), fitted.representation
    history = None
    if not settings.choose_lam or solved.is_factored:  # else a repeat would be costly
        options = settings.options._replace(history=True)
        again = settings.replace(numbers=solved.numbers, options=options)
        with jax.enable_x64(solved.K.V.dtype == np.float64):
            history = pipeline.represent(fitted.samples, again).history
    scores = None if result.k_scores is None else tried_scores(result.k_scores)
    K = _flat(np.asarray(as_given(fitted.samples))) if fitted.geometry == BY_KERNEL else solved.K
    graph, sure = _graph(K, index, settings.phi), np.asarray(result.confidence)[rows[index]]
    total = int(np.sum(labels >= 0))
    return Subject(graph, labels[rows[index]], sure, total, scores, history, result.names)


def _of_estimator(estimator: Any) -> Subject:
    saved, model, labels = estimator._saved, estimator._saved.model, estimator._numbered()
    K = _flat(saved.samples) if model.geometry == BY_KERNEL else model.K
    is_whole = (len(K.V) if model.geometry == BY_KERNEL else np.sum(K.mask)) == len(labels)
    rows = np.arange(len(labels)) if is_whole else np.asarray(estimator.landmarks_)
    index, sure = _choose(labels[rows]), getattr(estimator, "confidence_", None)
    graph, sure = _graph(K, index, model.phi), None if sure is None else sure[rows[index]]
    shown = labels[rows[index]]
    return Subject(graph, shown, sure, len(labels), estimator.k_scores_, names=model.names)


def _of_baseline(result: Any) -> Subject:
    from scipy.sparse import csr_array

    labels = np.asarray(result.labels)
    index = _choose(labels)
    W = np.asarray(result.affinity)[np.ix_(index, index)] * (1 - np.eye(len(index)))
    weakest = np.sort(W, axis=1)[:, -min(_NEIGHBOURS, len(W))]
    A = csr_array(W * (weakest[:, None] <= W) / np.maximum(W.max(axis=1, keepdims=True), 1e-300))
    return Subject(A + A.T, labels[index], None, int(np.sum(labels >= 0)))


def subject_of(result: Any) -> Subject:
    """Return what to show of any result that `plot` takes."""
    while hasattr(result, "steps") or hasattr(result, "best_estimator_"):
        result = result.steps[-1][1] if hasattr(result, "steps") else result.best_estimator_
    if isinstance(result, Clustering):
        return _of_clustering(result)
    if hasattr(result, "_saved"):
        return _of_estimator(result)
    if isinstance(result, tuple) and hasattr(result, "affinity"):
        return _of_baseline(result)
    raise ValueError(f"result must be from cluster, a baseline or CLAR.fit, got {result!r}")
