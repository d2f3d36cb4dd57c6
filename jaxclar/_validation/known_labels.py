"""Labels that are given for some of the samples, and the names that they bring."""

import itertools
import numbers
from typing import Any, NamedTuple

import numpy as np

from jaxclar._validation import checks
from jaxclar._validation.unlabelled import is_unlabelled, word
from jaxclar._validation.warning import listing, warn

Names = tuple[Any, ...]


class Known(NamedTuple):
    """Known labels as cluster numbers, with -1 for the other samples."""

    labels: Any
    names: Names | None = None  # of the numbers from 0 on, unless the numbers were given


def encode(name: str, labels: Any, n: int) -> Known:
    """Return the labels numbered in the order of their names."""
    values = labels
    if checks.is_concrete(labels):
        values = np.array(labels.tolist() if hasattr(labels, "tolist") else labels, object)
    if values.shape != (n,):
        raise ValueError(f"{name} must have shape ({n},), one entry a sample, got {values.shape}")
    if not checks.is_concrete(labels):
        return Known(labels.astype(np.int32))
    classes = set(values[~is_unlabelled(values, known=True)])
    doubtful = {"na"} if "+" in classes else {"na", "-"}
    if label := next((one for one in values if word(one) in doubtful), None):
        remedy = "put -1, None or an empty text there, or give that class another name"
        raise ValueError(f"{name} holds {label!r}, which may be a class or mean unknown; {remedy}")
    whole = (int(one) if isinstance(one, numbers.Real) and one % 1 == 0 else one for one in classes)  # type: ignore[call-overload]
    names = tuple(sorted(whole, key=lambda label: (isinstance(label, str), label)))
    place = {label: number for number, label in enumerate(names)}
    return Known(np.array([place.get(label, -1) for label in values], np.int32), names)


def check_known(known: Any, mask: Any, k: int | None) -> Known:
    """Return the labels for at most k clusters, or for a number that is to be estimated."""
    labels, names = Known(None) if known is None else encode("known", known, len(mask))
    if names is None or not names:
        return Known(labels if names is None else None)
    if k is not None and len(names) > k:
        raise ValueError(f"known has {len(names)} classes, more than the {k} clusters asked for")
    if set(names) <= set(range(k or len(names))):
        return Known(np.array([*names, -1], np.int32)[labels])
    return Known(labels, names)


def with_new_names(names: Names, k: int) -> Names:
    """Return a name for each of k clusters. Those with no known sample get one that is unused."""
    is_text = not all(isinstance(name, numbers.Real) for name in names)
    others = (f"new {number + 1}" if is_text else number for number in itertools.count())
    unused = (name for name in others if name not in names)
    return (*names, *itertools.islice(unused, max(k - len(names), 0)))


def named(labels: Any, names: Names | None) -> np.ndarray:
    """Return cluster numbers as their names."""
    if names is None:
        return np.array(labels, np.int64)
    is_whole = all(isinstance(name, int) for name in names)
    return np.array([*names, -1], np.int64 if is_whole else object)[np.asarray(labels)]


def review(known: np.ndarray, names: Names | None, index: np.ndarray) -> None:
    """Warn of the known labels, at these indices, that the data speak against."""
    labels = named(known, names).tolist()
    if len(index):
        listed = listing((f"sample {i} ({labels[i]!r})" for i in index), 5)
        warn(
            f"the data contradict the known label of {listed}, counting from 0: each lies among "
            "the known samples of another class. The labels are kept, but check them"
        )
