"""What it means for a sample to have no label: in the truth, among known labels, and in sweeps."""

from collections.abc import Iterable
from typing import Any

import numpy as np

_NO_VALUE = "", "?", "na", "nan", "n/a", "#n/a", "<na>", "null"
_NOT_KNOWN = "-1", "-1.0", "unknown", "unlabelled", "unlabeled"  # which may be a class of the truth


def word(label: Any) -> str:
    """Return a label as text in lower case."""
    return (label.decode("latin-1") if isinstance(label, bytes) else str(label)).strip().lower()


def is_unlabelled(labels: Iterable[Any], *, known: bool = False, marker: str | None = None) -> Any:
    """Return which labels are None, NaN, empty, a word for no value, or the user's `marker`.

    Among `known` labels, so are -1 and the words for unknown.
    """
    words = {*_NO_VALUE, *(_NOT_KNOWN if known else ())}
    words |= {marker.lower(), f"{marker}.0"} if marker else set()
    flags = (label is None or label is np.ma.masked or word(label) in words for label in labels)
    return np.fromiter(flags, bool)
