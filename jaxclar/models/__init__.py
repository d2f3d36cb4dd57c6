"""Published models, each as its objective on `minimise`. They are also the examples to copy.

The clusterers are called like a baseline. They scale the samples to unit length, unless
`normalise=False`, and take their default weights from the `noise` of the data.
"""

from jaxclar.baselines._frame import Task
from jaxclar.models._clusterer import Noise, clusterer, noise

# isort: split
from jaxclar.models._low_rank import anchor_lrr, latent_lrr, psd_lrr, smr, truncated_lrr
from jaxclar.models._robust_pca import RobustPCA, robust_pca
from jaxclar.models._sparse import bdr, lrssc, osc, s3c
from jaxclar.models._views import tsvd

__all__ = [
    "Noise",
    "RobustPCA",
    "Task",
    "anchor_lrr",
    "bdr",
    "clusterer",
    "latent_lrr",
    "lrssc",
    "noise",
    "osc",
    "psd_lrr",
    "robust_pca",
    "s3c",
    "smr",
    "truncated_lrr",
    "tsvd",
]
