"""Tell the samples and their labels among the arrays of a file."""

import re

import numpy as np

from jaxclar._files import stored, truth
from jaxclar._files.dataset import Dataset, Request, dimensions, listing
from jaxclar._files.numbers import parse
from jaxclar._files.stored import Contents
from jaxclar._files.truth import Truth

_USUAL = ("fea", "x", "data", "features")
_VISIBILITY = re.compile(r"(?i:.*(visib|mask|observed).*)")
_LAYOUTS = ("rows", "columns", "pixels")


def _layouts(shape: tuple[int, ...], labels: np.ndarray) -> list[str]:
    """The ways round in which the labels fit an array."""
    if labels.ndim == 2:
        return ["pixels"] if len(shape) == 3 and labels.shape in (shape[:2], shape[1:]) else []
    counts = shape[0], shape[-1], shape[0] * shape[1] if len(shape) == 3 else -1
    return [way for way, count in zip(_LAYOUTS, counts, strict=True) if count == len(labels)]


def _visibility(contents: Contents, path: str) -> str | None:
    """For tracks that are 3 x points x frames: the array beside them that says which were seen."""
    shape, parent = contents[path].shape, path.rpartition(".")[0]
    for name, one in contents.items():
        place, _, last = name.rpartition(".")
        beside = (place, one.shape) == (parent, shape[1:]) and _VISIBILITY.fullmatch(last)
        if len(shape) == 3 and shape[0] in (2, 3) and beside:
            return name
    return None


def _is_hopkins(contents: Contents, path: str) -> bool:
    shape = contents[path].shape if path in contents else ()
    return path == "x" and len(shape) == 3 and shape[0] == 3 and "s" in contents


def _choose(contents: Contents, labels: list[Truth], notes: list[str]) -> str:
    if _is_hopkins(contents, "x") or "fea" in contents:
        return "fea" if "fea" in contents else "x"
    matrices = [path for path, one in contents.items() if one.is_matrix]
    tracks = [path for path in matrices if _visibility(contents, path)]
    if tracks:  # the labelled ones, or else the fewest
        counts = {len(one.values) for one in labels}
        return min(
            tracks,
            key=lambda path: (contents[path].shape[1] not in counts, contents[path].shape[1]),
        )
    plain = [path for path in matrices if not re.search(r"[.{]", path) or len(contents) == 1]
    plain = [path for path in plain if path not in {one.source for one in labels}] or plain
    fitting = [
        path for path in plain if any(_layouts(contents[path].shape, one.values) for one in labels)
    ]
    if len(plain) > 1 and fitting:
        path = min(fitting, key=lambda path: (path.lower() not in _USUAL, path))
        others = listing([name for name in plain if name != path])
        notes.append(f"took {path}, which fits the labels; --array chooses another: {others}")
        return path
    if len(plain) == 1 or (
        len(contents) == 1 and next(iter(contents.values())).kind not in stored.CONTAINERS
    ):
        return next(iter(plain or contents))
    found = (
        "several matrices"
        if plain
        else "matrices only inside cells or structs"
        if matrices
        else "no matrix of numbers"
    )
    remedy = "; choose one with --array" if matrices else ""
    raise ValueError(f"it has {found}, {stored.describe(contents)}{remedy}")


def _numbers(contents: Contents, path: str) -> np.ndarray:
    if contents[path].kind in (stored.TEXT, stored.NAMES):
        raise ValueError(
            f"{path} holds text (char or string), not numbers; "
            f"the file has {stored.describe(contents)}"
        )
    values = stored.load(contents, path)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{path} holds {values.dtype}; save it as real numbers")
    if values.ndim < 2 or values.size == 0:
        raise ValueError(f"{path} has shape {values.shape}; save a matrix of samples by features")
    return values


def _with_gaps(
    values: np.ndarray, path: str, missing: str | None, used: np.ndarray | bool
) -> np.ndarray:
    """The values with NaN for the marker. Any other that is used and not finite is refused."""
    marker = parse(missing, ".") if missing else None
    if marker is not None:
        values = np.where(values == marker, np.nan, values)
    bad = (~np.isfinite(values) if missing is None else np.isinf(values)) & used
    if bad.any():
        place = np.argwhere(bad)[0].tolist()
        value = values[tuple(place)]
        raise ValueError(
            f"{path}{place} (counting from 0) is {value}; put a number there, or delete the sample"
            + ", or pass --missing to have gaps filled" * bool(np.isnan(value))
        )
    return values


def _tracks(contents: Contents, path: str, request: Request) -> Dataset:
    values, beside = _numbers(contents, path)[:2].astype(float), _visibility(contents, path)
    seen = np.ones(values.shape[1:], bool) if beside is None else stored.load(contents, beside) != 0
    values = np.where(seen, _with_gaps(values, path, request.missing, seen), np.nan)
    X = values.transpose(1, 2, 0).reshape(len(seen), -1)
    notes = [f"tracks from {path}, with a constant 1 added to each as in the paper"]
    if beside is not None:
        notes.append(f"{beside} says which points were seen")
    return Dataset(np.column_stack([X, np.ones(len(X))]), notes=notes)


def _pixels(values: np.ndarray, path: str, labels: Truth | None, request: Request) -> Dataset:
    if values.ndim != 3:
        raise ValueError(
            f"--samples pixels needs height x width x bands, "
            f"and {path} is {dimensions(values.shape)}"
        )
    if labels is not None and labels.values.ndim == 2 and labels.values.shape != values.shape[:2]:
        values = np.moveaxis(values, 0, -1)
    used, notes = (
        np.ones(values.shape[:2], bool),
        [f"each sample is a pixel of the {dimensions(values.shape)} cube"],
    )
    found = Dataset(values, notes=notes)
    if labels is not None:
        image = labels.values.reshape(used.shape)
        known = (image != 0) | (labels.values.ndim == 1 and image.dtype.kind in "US")
        if not known.any():
            raise ValueError(f"{labels.source} is 0, which means unlabelled, at every pixel")
        if not (request.all_pixels or known.all()):
            used = known
            notes.append(f"left out {np.sum(~known)} unlabelled pixels; --all-pixels keeps them")
        found.truth, found.labelled = image[used], None if known[used].all() else known[used]
    found.X, found.pixels = _with_gaps(values, path, request.missing, used[..., None])[used], used
    found.ids = [f"{row}:{column}" for row, column in np.argwhere(used).tolist()]
    return found


def _slices(values: np.ndarray, path: str, layout: str, request: Request) -> Dataset:
    values = _with_gaps(values, path, request.missing, True)
    values = np.moveaxis(values, -1, 0) if layout == "columns" else values
    notes = [f"each sample is a flattened {dimensions(values.shape[1:])} array"] * (values.ndim > 2)
    return Dataset(values.reshape(len(values), -1), notes=notes)


def _layout(
    shape: tuple[int, ...], labels: Truth | None, request: Request, notes: list[str]
) -> str:
    """What the samples are. An option wins, and then labels that fit only one way round."""
    if request.samples is not None:
        return request.samples
    fitting = [] if labels is None else _layouts(shape, labels.values)
    if len(fitting) == 1 and labels is not None:
        notes.append(
            f"the samples are {fitting[0]} (--samples {fitting[0]}), "
            f"since {labels.source} fits only that way"
        )
    else:
        cube = "; if it is a cube of height x width x bands, pass --samples pixels" * (
            len(shape) == 3
        )
        notes.append(f"assumed that the samples are rows; --samples columns turns that round{cube}")
    return (fitting or ["rows"])[0]


def _fitting(
    labels: list[Truth], shape: tuple[int, ...], layout: str | None, notes: list[str]
) -> Truth | None:
    """The first labels that fit. Those that the user named must."""
    for one in labels:
        ways = _layouts(shape, one.values)
        if layout in ways or (ways and layout is None):
            notes.append(f"true labels from {one.source}")
            return one
    for one in labels[:1]:
        ways = _layouts(shape, one.values)
        misfit = f"{one.source} has {dimensions(one.values.shape)} labels, "
        misfit += f"for data of {dimensions(shape)}"
        remedy = f"pass --samples {ways[0]}" if ways else "check --array and --truth"
        if one.asked:
            raise ValueError(f"{misfit}; {remedy}")
        notes.append(f"not used as the truth: {misfit}; to use them, {remedy}")
    return None


def interpret_arrays(contents: Contents, request: Request, given: Truth | None) -> Dataset:
    """The samples among a file's arrays. `given` is the truth from another file."""
    path = None if request.array is None else stored.resolve(contents, request.array)
    notes: list[str] = []
    named = request.truth or ("s" if given is None and _is_hopkins(contents, path or "x") else None)
    if named is not None:
        name = stored.resolve(contents, named)
        values = truth.as_labels(stored.load(contents, name), name)
        indicated = truth.from_indicators(values)
        given = Truth(values if indicated is None else indicated, name, True)
    labels = [given] if given is not None else truth.named_like_labels(contents, path or "")
    path = path or _choose(contents, labels, notes)
    labels = [one for one in labels if one.source != path or one.asked]

    if _is_hopkins(contents, path) or _visibility(contents, path):
        found = _tracks(contents, path, request)
        chosen = _fitting(labels, found.X.shape, "rows", notes)
    else:
        values = _numbers(contents, path)
        notes += [f"samples from the array {path}"] * (len(contents) > 1)
        chosen = _fitting(labels, values.shape, request.samples, notes)
        layout = _layout(values.shape, chosen, request, notes)
        if layout == "pixels":
            found, chosen = _pixels(values, path, chosen, request), None
        else:
            found = _slices(values, path, layout, request)
    found.truth = found.truth if chosen is None else chosen.values
    found.notes = notes + found.notes
    return found
