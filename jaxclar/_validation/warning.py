"""The warning about odd data, and the wording that messages share."""

import sys
import warnings
from collections.abc import Iterable
from typing import Any


class DataWarning(UserWarning):
    """The labels stand, but the data have an oddity that the message names.

    Only an eager call can look at the data, so none is raised under `jit` or in a batch.

    >>> import warnings, numpy as np, jaxclar
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     _ = jaxclar.cluster(np.zeros((4, 6)), 2)
    >>> print(caught[0].message)
    X is zero everywhere, so the labels mean nothing
    """


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Raise a warning at the user's own line, however deep in jaxclar this is."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxclar."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(names: Iterable[Any], most: int = 8) -> str:
    """Return names or numbers for a one-line message."""
    words = list(map(str, names))
    shown = ", ".join(words[:most])
    return f"{shown} and {len(words) - most} more" if len(words) > most else shown


def plural(noun: str, count: int) -> str:
    """Return a noun in the form that goes with this count."""
    return noun if count == 1 else f"{noun}s"
