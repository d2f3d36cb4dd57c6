"""The one record of a clustering's settings."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxclar._graph.affinity import PAPERS
from jaxclar._samples.views import directions
from jaxclar._solver.solution import Numbers, Options


def _static(**named: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **named)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `cluster`, checked. Changing one of the first seven compiles nothing."""

    k: Any = None  # with k="auto", the most that it may be
    min_k: Any = None
    key: Any = None
    seed: Any = None  # what the key stands for in the automatic rule
    numbers: Numbers = None  # type: ignore[assignment]
    known: Any = None  # each sample's known label, or -1
    response: Any = None  # with lam="auto", as `path.response` gives it

    options: Options = _static(default=Options(100))  # noqa: RUF009  (a tuple)
    phi: float = _static(default=2.0)
    affinity: Any = _static(default=PAPERS)  # noqa: RUF009
    n_init: int = _static(default=1)
    max_k: int = _static(default=1)  # a bound on k, which an eager estimate may widen
    affine: bool = _static(default=False)
    choose_lam: bool = _static(default=False)
    choose_k: bool = _static(default=False)
    widens: bool = _static(default=False)  # whether an estimate of k has no cap from the user
    landmarks: int | None = _static(default=None)  # None on the exact route
    approximate: bool = _static(default=False)  # whether neighbours are looked for in cells
    names: Any = _static(default=None)  # noqa: RUF009  (of the known classes)
    kernel: Any = _static(default=None)  # noqa: RUF009

    def replace(self, **changes: Any) -> "Settings":
        return dataclasses.replace(self, **changes)

    @property
    def is_diagonal(self) -> bool:
        """Whether the solver needs only the singular values of the data."""
        return self.numbers.model.is_diagonal

    @property
    def is_thinned(self) -> bool:
        """Whether every graph keeps only a few edges of each sample, and so is not n x n."""
        return self.choose_lam and self.affinity == PAPERS

    @property
    def directions(self) -> int:
        """How many leading directions of the data the automatic rule computes at first."""
        return directions(self.max_k)

    @property
    def given_k(self) -> Any:
        """The number of clusters, or 0 if it is to be estimated."""
        return np.int32(0) if self.choose_k else self.k
