"""The settings of a clustering: the static ones, and the traced ones."""

from typing import Any, NamedTuple

from jax import Array

from jaxclar._solver.solution import Numbers, Options
from jaxclar._solver.solve import is_diagonal


class Frame(NamedTuple):
    """What the first stage needs to know of a plan."""

    affine: bool
    unit: bool
    diagonal: bool


class Cutting(NamedTuple):
    """What the last stages need to know of a plan."""

    max_k: int
    phi: float
    n_init: int


class Plan(NamedTuple):
    """Everything that fixes the programs of `cluster`."""

    options: Options
    phi: float
    n_init: int
    max_k: int  # the static bound on k
    affine: bool
    choose_lam: bool
    choose_k: bool
    landmarks: int | None = None  # None on the exact route

    @property
    def diagonal(self) -> bool:
        """Whether the solver takes its diagonal path."""
        return is_diagonal(self.options)

    @property
    def frame(self) -> Frame:
        """How the data are prepared. Where lam is chosen, the samples get unit length."""
        return Frame(self.affine, self.choose_lam, self.diagonal)

    @property
    def cutting(self) -> Cutting:
        """How graphs are built and cut."""
        return Cutting(self.max_k, self.phi, self.n_init)


class Request(NamedTuple):
    """The traced settings: changing one compiles nothing."""

    k: Any  # with k="auto", the most that it may be
    min_k: Any
    key: Array
    numbers: Numbers
