"""The paper's four rivals and five later ones. Each is called like `jaxclar.cluster`."""

from jaxclar.baselines._closed_forms import lsr, tsc
from jaxclar.baselines._frame import BaselineClustering
from jaxclar.baselines._lrr import lrr
from jaxclar.baselines._lrsc import lrsc
from jaxclar.baselines._lsa import lsa
from jaxclar.baselines._ork import ork
from jaxclar.baselines._sparse_coding import ensc, omp
from jaxclar.baselines._ssc import ssc

__all__ = ["BaselineClustering", "ensc", "lrr", "lrsc", "lsa", "lsr", "omp", "ork", "ssc", "tsc"]
