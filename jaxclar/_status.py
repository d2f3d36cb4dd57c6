"""How a solver says that it ended."""

import enum

import numpy as np

from jaxclar._arrays.backend import Array, namespace


class Status(enum.IntEnum):
    """The values of a result's `status`. Only `CONVERGED` makes `converged` true.

    `MAX_ITER` leaves a usable result. With any later status the matrices hold NaN and the
    labels are -1.

    Attributes:
        CONVERGED: 0, the iteration met its stopping rule.
        MAX_ITER: 1, it reached its limit first.
        INVALID_DATA: 2, traced data hold NaN or Inf, are too large, or are wholly masked.
        INVALID_ARGUMENT: 3, a traced argument is outside its range.
        DIVERGED: 4, an iterate became NaN or Inf.
        RAISED: 5, a method in a batch or a sweep raised an error.

    >>> Status(1).message
    'the iteration limit was reached before convergence'
    """

    CONVERGED = 0
    MAX_ITER = 1
    INVALID_DATA = 2
    INVALID_ARGUMENT = 3
    DIVERGED = 4
    RAISED = 5

    @property
    def message(self) -> str:
        """The status as a sentence."""
        return (
            "the iteration converged",
            "the iteration limit was reached before convergence",
            "the data hold NaN or Inf, are too large to square, or are wholly masked",
            "an argument is outside its range",
            "an iterate became NaN or Inf",
            "the method raised an error",
        )[self]


def first_status(*cases: tuple[Array | bool, Status | Array], default: Status | Array) -> Array:
    """Return the status of the first case whose condition holds."""
    xp = namespace(cases, default)
    status = xp.asarray(default, np.int32)
    for condition, value in reversed(cases):
        status = xp.where(condition, xp.asarray(value, np.int32), status)
    return status


def failed(status: Array) -> Array:
    """Return whether there is no usable result."""
    return status > int(Status.MAX_ITER)


def blank_if_failed(A: Array, status: Array) -> Array:
    """Return A, or after a failure -1 in place of integers and NaN in place of other numbers."""
    return namespace(A, status).where(failed(status), -1 if A.dtype.kind == "i" else np.nan, A)
