"""The objective: rank(Z) + the terms on Z + lam norm(E), and the routes that it allows."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxclar import penalties
from jaxclar._arrays.backend import Array
from jaxclar._penalties.base import Penalty, Prox, cast
from jaxclar._penalties.own import Custom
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
    def may_rotate(self) -> bool:
        """Whether the solver may work in the singular bases of X."""
        sees_no_basis = self.norm._ignores_left_rotation or self.norm._is_entrywise
        return sees_no_basis and not self.on_z and self.copies[0]._ignores_left_rotation

    @property
    def is_diagonal(self) -> bool:
        """Whether, from J = I, every iterate is a function of X'X."""
        return self.norm._is_quadratic and not self.on_z and self.copies[0]._is_isotropic

    @property
    def may_pad(self) -> bool:
        """Whether padding leaves every prox as it is."""
        return all(term._may_pad for term in (self.norm, *self.copies))

    def on_z_value(self, Z: Array, J: Array) -> Array:
        """Return the sum of the terms on Z. One that jumps at zero is taken of its copy in J."""
        copies = zip(self.copies, J if self.on_z else [J], strict=True)
        return sum(term._value(copy if term._jumps else Z) for term, copy in copies)

    def for_data(self, shape: tuple[int, ...], dtype: Any) -> "Model":
        """Return the model for data of this shape and precision, or refuse them."""
        model, square = cast(self, dtype), shape[1:] * 2
        rank = model.rank and model.rank._for(square, dtype)
        on_z = tuple(term._for(square, dtype) for term in model.on_z)
        return Model(model.norm._for(shape, dtype), rank, on_z)


def check_model(norm: Any, rank: Any, on_z: Any) -> Model:
    """Return the model for the arguments of `solve`."""
    terms = on_z if isinstance(on_z, (list, tuple)) else [] if on_z is None else [on_z]
    model = Model(
        penalties._convert("norm", norm),
        None if rank is None else penalties._convert("rank", rank),
        tuple(penalties._convert("on_z", term) for term in terms),
    )
    norm, rank, _ = model
    if not model.copies:
        raise ValueError("rank=None leaves no term on Z, so Z would be I; give one in on_z")
    if rank and not (rank._ignores_right_rotation or isinstance(rank, Custom)):
        raise ValueError(f"rank must act on singular values, and {rank} does not; put it in on_z")
    is_norm = norm._is_entrywise or norm._is_columnwise or norm._ignores_right_rotation
    if not (is_norm or isinstance(norm, Custom)):
        raise ValueError(f"norm is {norm}, which is a term on Z; put it in on_z")
    for name, term in (("norm", norm), ("rank", rank)):
        if term and term.weight is not None:
            checks.number(f"the weight of {name}", term.weight, checks.POSITIVE, float)
    for term in (norm, *model.copies):
        for leaf in filter(checks.is_concrete, jax.tree.leaves(term)):
            if not (isinstance(term, Custom) or np.isfinite(leaf).all()):
                raise ValueError(f"the penalty {term} has a number that is not finite")
    return model
