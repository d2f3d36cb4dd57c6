"""The objective: rank(Z) + the terms on Z + lam norm(E), and the routes that it allows."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxclar import penalties
from jaxclar._arrays.backend import Array
from jaxclar._solver.penalty import Penalty, Prox, cast, kind
from jaxclar._validation import checks

Term: TypeAlias = Penalty | str | Prox
Terms: TypeAlias = Term | Sequence[Term]


class Model(NamedTuple):
    """The penalties of a problem."""

    norm: Penalty = penalties.fro
    rank: Penalty | None = penalties.logdet
    on_z: tuple[Penalty, ...] = ()

    @property
    def copies(self) -> tuple[Penalty, ...]:
        """The terms that each act on a copy of Z."""
        return self.on_z if self.rank is None else (self.rank, *self.on_z)

    @property
    def has_plain_prox(self) -> bool:
        """Whether some term is a user's function prox(A, mu)."""
        return any(one._definition.function is None for one in (self.norm, *self.copies))

    @property
    def is_diagonal(self) -> bool:
        """Whether, from J = I, every iterate is a function of X'X."""
        return kind(self.norm) == "squares" and not (self.on_z or self.has_plain_prox)

    def may_pad(self, history: bool) -> bool:
        """Return whether padding is harmless. A user's function may count zeros, or see shapes."""
        is_own = any(one._definition.name is None for one in (self.norm, *self.copies))
        return not (self.has_plain_prox or (is_own and history))

    def on_z_value(self, Z: Array) -> Array:
        """Return the sum of the terms on Z."""
        return sum(term.value(Z) for term in self.copies)


def check_model(norm: Any, rank: Any, on_z: Any, shape: tuple[int, ...], dtype: Any) -> Model:
    """Return the model for the arguments of `solve`, on data of this shape and precision."""
    terms = on_z if isinstance(on_z, (list, tuple)) else [] if on_z is None else [on_z]
    model = Model(
        penalties._convert("norm", norm),
        None if rank is None else penalties._convert("rank", rank),
        tuple(penalties._convert("on_z", term) for term in terms),
    )
    if not model.copies:
        raise ValueError("rank=None leaves no term on Z, so Z would be I; give one in on_z")
    if model.rank is not None and not _is_one_of(model.rank, "singular values", "squares"):
        fault = f"rank must act on singular values, and {model.rank} does not"
        raise ValueError(f"{fault}; put it in on_z")
    if not _is_one_of(model.norm, "singular values", "squares", "entries", "columns"):
        raise ValueError(f"norm is {model.norm}, which is a term on Z; put it in on_z")
    for term in (model.norm, *model.copies):
        for L in term.parameters if term._definition.name == "graph" else ():
            if L.shape != shape[1:] * 2:
                raise ValueError(f"the graph has shape {L.shape}, but there are {shape[1]} samples")
        for leaf in filter(checks.is_concrete, jax.tree.leaves(term)):
            if not np.isfinite(leaf).all():
                raise ValueError(f"the penalty {term} has a number that is not finite")
    return cast(model, dtype)  # type: ignore[arg-type, return-value]


def _is_one_of(penalty: Penalty, *kinds: str) -> bool:
    return kind(penalty) in kinds or penalty._definition.function is None
