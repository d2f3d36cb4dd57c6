"""Whether clusters have more clusters inside, by comparing them with twins that have none."""

import numpy as np

from jaxclar._arrays import draws
from jaxclar._consensus.cuts import FLOOR, embed
from jaxclar._consensus.eigengaps import THIN
from jaxclar._consensus.graphs import Tools
from jaxclar._consensus.labels import Labels
from jaxclar._runtime.host import in_threads
from jaxclar._samples.kernels import flat_rows

_SAMPLES = 1024
_EIGENVALUES = 20  # that are compared
# An eigenvalue below this share of the twin's shows clusters. The second share is for structure
# inside clusters, whose few samples give less steady eigenvalues.
_STRUCTURED, _STRUCTURED_INSIDE = 0.75, 0.25
_TWINS = 4  # of a cloud, since in few dimensions the eigenvalues vary much


def _spectra(sets: list[np.ndarray], k: int, tools: Tools) -> np.ndarray:
    """Return the Laplacian eigenvalues after the first k, for the graph of each set of rows."""
    n = len(sets[0])
    count = max(min(k + _EIGENVALUES, n - 1), k)
    graphs = [tools.graph(rows, THIN) for rows in sets]
    found = in_threads(lambda graph: embed(graph, count, count, tools.seed).values, graphs, n)
    return np.array(found)[:, k:] + 5 * FLOOR


def _gaussian(rows: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return random mixtures of the rows, which have their mean and their covariance."""
    mixing = random.standard_normal((len(rows), len(rows)), np.float32) / len(rows) ** 0.5
    return rows.mean(axis=0) + mixing @ (rows - rows.mean(axis=0))


def has_structure(rows: np.ndarray, labels: Labels, tools: Tools, is_part: bool = False) -> bool:
    """Return whether the rows' graph is easier to cut than that of a Gaussian twin of each cluster.

    `is_part` says that the rows are only some of the data.
    """
    index = draws.subset(np.ones(len(rows), bool), _SAMPLES)
    rows, labels, random = rows[index], labels[index], np.random.default_rng(0)
    twin, clusters = rows.copy(), np.unique(labels)
    for cluster in clusters:
        twin[labels == cluster] = _gaussian(rows[labels == cluster], random)
    real, gaussian = _spectra([rows, twin], len(clusters), tools)
    share = _STRUCTURED_INSIDE if len(clusters) > 1 or is_part else _STRUCTURED
    return bool((real < share * gaussian).any())


def _with_one_mode(values: np.ndarray) -> np.ndarray:
    """Return sorted values, moved so that their density rises to one peak and then falls."""
    from scipy.optimize import isotonic_regression  # which is slow to import

    steps, span = np.diff(values), max(len(values) // 8, 1)
    peak = (values[span:] - values[:-span]).argmin() + span // 2
    sides = (steps[:peak], False), (steps[peak:], True)
    steps = np.concatenate([isotonic_regression(one, increasing=up).x for one, up in sides])
    return values[0] + np.r_[0, steps.cumsum()]


def is_one_cloud(points: np.ndarray, tools: Tools) -> bool:
    """Return whether rows of few features are no easier to cut than twins with one mode.

    A twin has the features' rank correlations, and their distributions less any valleys (Helgeson,
    Vock and Bair, 2021). So a flat or a skewed cloud is not taken for several.
    """
    points = points[draws.subset(np.ones(len(points), bool), _SAMPLES)]
    random = np.random.default_rng(0)
    normal = np.sort(random.standard_normal(len(points)))
    scores = normal[points.argsort(axis=0).argsort(axis=0)]
    margins = np.apply_along_axis(_with_one_mode, 0, np.sort(points, axis=0))
    ranks = [_gaussian(scores, random).argsort(axis=0).argsort(axis=0) for _ in range(_TWINS)]
    twins = [np.take_along_axis(margins, one, axis=0) for one in ranks]
    real, *others = _spectra([flat_rows(one) for one in (points, *twins)], 1, tools)
    return bool((real >= _STRUCTURED * np.min(others, axis=0)).all())
