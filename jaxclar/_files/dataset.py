"""What every reader is asked, and what it answers."""

import dataclasses
from typing import Any

import numpy as np

from jaxclar._validation import checks

ASSUMED_ROWS = "assumed that the samples are rows; --samples columns turns that round"


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read`. None leaves the matter to detection."""

    samples: str | None = None
    array: str | None = None  # or sheet
    truth: str | None = None
    id: str | None = None
    drop: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    resize: tuple[int, int] | None = None
    missing: str | None = None  # a marker beside the usual ones, or "" for those alone
    all_pixels: bool = False
    sparse: bool = False
    # These two name columns that a file need not have: a model's features, and what is none.
    fitted: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()

    @classmethod
    def checked(cls, **named: Any) -> "ReadOptions":
        """Return the options for values of any of the types that `read` takes."""
        for name, choices in (("samples", ("rows", "columns", "pixels")), ("decimal", (".", ","))):
            if named[name] is not None:
                checks.choice(name, named[name], choices)
        for name, given in (("drop", named["drop"]), ("keep", named["keep"])):
            named[name] = tuple(map(str, [given] if np.isscalar(given) else given))
        named |= {name: str(named[name]) for name in ("truth", "id") if named[name] is not None}
        named["missing"] = as_marker(named["missing"])
        return cls(**named)


def as_marker(missing: bool | float | str | None) -> str | None:
    """Return the `missing` of `read` as that of `ReadOptions`."""
    return None if missing is None or missing is False else "" if missing is True else str(missing)


@dataclasses.dataclass
class Dataset:
    """What `read` found in a file.

    Attributes:
        X: (n, m), with samples as rows, and NaN in any gaps. It is a NumPy array, or
            SciPy's CSR if the file holds a sparse matrix and `sparse` was asked for.
        ids: the samples' names, or None.
        truth: (n,), their true labels, or None.
        notes: each choice that the reader made, as a sentence.
        features: the names of the columns of X, or None.
        pixels: for a cube, a boolean image that is true at the samples, in row-major order.
        labelled: (n,), which samples the truth covers, or None if it covers all.

    >>> Dataset(np.array([[1.0, np.nan]])).observed.tolist()
    [[True, False]]
    """

    X: Any
    ids: list[str] | None = None
    truth: np.ndarray | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    features: list[str] | None = None
    pixels: np.ndarray | None = None
    labelled: np.ndarray | None = None
    _first_index: int | None = dataclasses.field(default=None, repr=False)  # of a libsvm file

    @property
    def observed(self) -> np.ndarray:
        """Whether each entry was observed, (n, m)."""
        return np.ones(self.X.shape, bool) if hasattr(self.X, "nnz") else ~np.isnan(self.X)


def dimensions(shape: tuple[int, ...]) -> str:
    """Return a shape as people write it."""
    return " x ".join(map(str, shape)) or "1"
