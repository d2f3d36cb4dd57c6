"""Robust subspace clustering in JAX.

It implements CLAR: Z. Kang, C. Peng and Q. Cheng, "Robust Subspace Clustering via Smoothed Rank
Approximation", IEEE Signal Processing Letters, 2015. The functions take samples as columns, as
in the paper; the estimator `CLAR` takes them as rows, as in scikit-learn.
"""

from typing import TYPE_CHECKING, Any

from jaxclar import baselines, penalties
from jaxclar._batch.many import Outcome, cluster_many
from jaxclar._batch.methods import of_problem
from jaxclar._batch.sweep import load_sweep, sweep
from jaxclar._files.dataset import Dataset
from jaxclar._files.read import read
from jaxclar._gaps.completion import Completion, complete
from jaxclar._graph.affinity import affinity
from jaxclar._graph.anchors import AnchorGraph
from jaxclar._graph.ncut import ncut
from jaxclar._learning.fit import Fit, fit
from jaxclar._learning.losses import neighbour_loss, supervised_loss, unsupervised_loss
from jaxclar._metrics import clustering_error
from jaxclar._penalties.proxes.logdet import prox_logdet
from jaxclar._pipeline.cluster import cluster
from jaxclar._pipeline.partition import Partition, partition
from jaxclar._pipeline.result import Clustering
from jaxclar._pipeline.route import ApproximationWarning
from jaxclar._plot.figure import plot
from jaxclar._runtime.cache import enable_cache
from jaxclar._solver.alm import (
    Problem,
    State,
    step,
    update_e,
    update_j,
    update_multipliers,
    update_z,
)
from jaxclar._solver.general.minimise import Minimum, minimise
from jaxclar._solver.solution import Solution
from jaxclar._solver.solve import init, solve
from jaxclar._status import Status
from jaxclar._subspaces.subspaces import Subspaces, subspaces
from jaxclar._synthetic import union_of_subspaces
from jaxclar._tables.summary import summary
from jaxclar._tables.typesetting import Summary
from jaxclar._validation.warning import DataWarning
from jaxclar._version import __version__

# isort: split
from jaxclar import models  # They are written with the public names above.

if TYPE_CHECKING:
    from jaxclar._estimator.estimator import CLAR

__all__ = [
    "CLAR",
    "AnchorGraph",
    "ApproximationWarning",
    "Clustering",
    "Completion",
    "DataWarning",
    "Dataset",
    "Fit",
    "Minimum",
    "Outcome",
    "Partition",
    "Problem",
    "Solution",
    "State",
    "Status",
    "Subspaces",
    "Summary",
    "__version__",
    "affinity",
    "baselines",
    "cluster",
    "cluster_many",
    "clustering_error",
    "complete",
    "enable_cache",
    "fit",
    "init",
    "load_sweep",
    "minimise",
    "models",
    "ncut",
    "neighbour_loss",
    "of_problem",
    "partition",
    "penalties",
    "plot",
    "prox_logdet",
    "read",
    "solve",
    "step",
    "subspaces",
    "summary",
    "supervised_loss",
    "sweep",
    "union_of_subspaces",
    "unsupervised_loss",
    "update_e",
    "update_j",
    "update_multipliers",
    "update_z",
]


def __getattr__(name: str) -> Any:
    """Load the estimator, and with it scikit-learn, only when it is asked for."""
    if name == "CLAR":
        from jaxclar._estimator.estimator import CLAR

        return CLAR
    raise AttributeError(f"module 'jaxclar' has no attribute {name!r}")
