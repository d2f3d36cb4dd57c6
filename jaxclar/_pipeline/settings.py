"""The one record of a clustering's settings."""

import dataclasses
from typing import Any

import jax

from jaxclar._consensus.rule import Rule
from jaxclar._solver.solution import Numbers, Options


def _static(**named: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **named)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `cluster`, checked. Changing one of the first five compiles nothing."""

    k: Any = None  # with k="auto", the most that it may be
    min_k: Any = None
    key: Any = None
    seed: Any = None  # what the key stands for in the automatic rule
    numbers: Numbers = None  # type: ignore[assignment]

    options: Options = _static(default=Options("fro", "logdet", 100))  # noqa: RUF009  (a tuple)
    phi: float = _static(default=2.0)
    n_init: int = _static(default=1)
    max_k: int = _static(default=1)  # a bound on k
    affine: bool = _static(default=False)
    choose_lam: bool = _static(default=False)
    choose_k: bool = _static(default=False)
    landmarks: int | None = _static(default=None)  # None on the exact route
    approximate: bool = _static(default=False)  # whether neighbours are looked for in cells
    rule: Rule = _static(default=Rule())  # noqa: RUF009  (a tuple)

    def replace(self, **changes: Any) -> "Settings":
        return dataclasses.replace(self, **changes)

    @property
    def directions(self) -> int:
        """How many leading directions of the data the automatic rule computes."""
        each = self.rule.directions // 2 if self.choose_k else self.rule.directions
        return max(each * self.max_k, self.rule.least_directions)
