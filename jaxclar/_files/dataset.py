"""What every reader is asked, and what it answers."""

import dataclasses

import numpy as np

from jaxclar._runtime import memory

_WORKING_COPIES = 4  # of the data in float64, between reading and clustering


@dataclasses.dataclass(frozen=True)
class Request:
    """The options that say how to read a file. None leaves the matter to detection."""

    transposed: bool = False  # whether samples are columns
    array: str | None = None  # or sheet
    truth: str | None = None  # a column or an array
    id: str | None = None
    drop: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    resize: tuple[int, int] | None = None


@dataclasses.dataclass
class Dataset:
    """Samples as rows, with a note of every choice that the reader made."""

    X: np.ndarray
    ids: list[str] | None = None
    truth: np.ndarray | None = None
    notes: list[str] = dataclasses.field(default_factory=list)


def require_room(what: str, values: int = 0, size: int = 0) -> None:
    """Refuse to load so many values, or so many bytes, if they cannot fit."""
    needed = max(values * 8 * _WORKING_COPIES, size)
    memory.require(needed, what, "use fewer samples or features", memory.host_bytes())


def listing(names: list[str], most: int = 8) -> str:
    """Names for a one-line message."""
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
