"""The four methods that the paper compares CLAR with. Each is called like `jaxclar.cluster`."""

from jaxclar.baselines._lrr import lrr
from jaxclar.baselines._lrsc import lrsc
from jaxclar.baselines._lsa import lsa
from jaxclar.baselines._shared import BaselineClustering
from jaxclar.baselines._ssc import ssc

__all__ = ["BaselineClustering", "lrr", "lrsc", "lsa", "ssc"]
