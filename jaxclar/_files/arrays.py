"""Tell the samples and their labels among the arrays of a file."""

import dataclasses
import re
from typing import Any

import numpy as np

from jaxclar._files import stored, truth
from jaxclar._files.dataset import Dataset, ReadOptions, dimensions, listing
from jaxclar._files.numbers import parse
from jaxclar._files.stored import Contents
from jaxclar._files.truth import Truth
from jaxclar._validation import checks

_USUAL = ("fea", "x", "data", "features")
_VISIBILITY = re.compile(r"(?i:.*(visib|mask|observed).*)")
_MEND = "put a number there, or delete the sample"
_LAYOUTS = ("rows", "columns", "pixels")


def _layouts(shape: tuple[int, ...], labels: np.ndarray) -> list[str]:
    """Return the ways round in which the labels fit an array."""
    if labels.ndim == 2:
        return ["pixels"] if len(shape) == 3 and labels.shape in (shape[:2], shape[1:]) else []
    counts = shape[0], shape[-1], shape[0] * shape[1] if len(shape) == 3 else -1
    return [way for way, count in zip(_LAYOUTS, counts, strict=True) if count == len(labels)]


def _visibility(contents: Contents, path: str) -> str | None:
    """Return the array that says which points of a 3 x points x frames array were seen."""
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
    if declared := [path for path in matrices if contents[path].by_rows]:
        derived = [path for path in declared if re.search(r"(^|/)(layers|raw|obsm)[/.]", path)]
        chosen = [path for path in declared if path not in derived]
        chosen = chosen or [path for path in derived if "obsm" not in path]
        if len(chosen) != 1:
            raise ValueError(f"it has the matrices {listing(declared)}; choose one with --array")
        return chosen[0]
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
        path = min(fitting, key=lambda path: (stored.last_name(path).lower() not in _USUAL, path))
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


def _numbers(contents: Contents, path: str, sparse: bool = False) -> Any:
    if contents[path].kind in (stored.TEXT, stored.NAMES):
        raise ValueError(
            f"{path} holds text (char or string), not numbers; "
            f"the file has {stored.describe(contents)}"
        )
    values = stored.load(contents, path, sparse)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{path} holds {values.dtype}; save it as real numbers")
    if values.ndim < 2 or 0 in values.shape:
        raise ValueError(f"{path} has shape {values.shape}; save a matrix of samples by features")
    return values


def with_gaps(values: Any, path: str, missing: str | None, used: np.ndarray | bool = True) -> Any:
    """Return the values with NaN for the marker. A used value that is not finite is refused."""
    if hasattr(values, "tocoo"):
        entries = values.tocoo()
        for at in np.flatnonzero(~np.isfinite(entries.data))[:1]:
            place = [int(entries.row[at]), int(entries.col[at])]
            raise ValueError(f"{path}{place} (counting from 0) is {entries.data[at]}; {_MEND}")
        return values
    marker = parse(missing, ".") if missing else None
    if marker is not None:
        values = np.where(checks.is_marked(values, marker), np.nan, values)
    bad = (~np.isfinite(values) if missing is None else np.isinf(values)) & used
    if bad.any():
        place = np.argwhere(bad)[0].tolist()
        value = values[tuple(place)]
        raise ValueError(
            f"{path}{place} (counting from 0) is {value}; {_MEND}"
            + ", or pass --missing to have gaps filled" * bool(np.isnan(value))
        )
    return values


def _tracks(contents: Contents, path: str, options: ReadOptions) -> Dataset:
    values, beside = _numbers(contents, path)[:2].astype(float), _visibility(contents, path)
    seen = np.ones(values.shape[1:], bool) if beside is None else stored.load(contents, beside) != 0
    values = np.where(seen, with_gaps(values, path, options.missing, seen), np.nan)
    X = values.transpose(1, 2, 0).reshape(len(seen), -1)
    notes = [f"tracks from {path}, with a constant 1 added to each as in the paper"]
    if beside is not None:
        notes.append(f"{beside} says which points were seen")
    return Dataset(np.column_stack([X, np.ones(len(X))]), notes=notes)


def _pixels(values: np.ndarray, path: str, labels: Truth | None, options: ReadOptions) -> Dataset:
    if values.ndim != 3:
        raise ValueError(
            f"--samples pixels needs height x width x bands, "
            f"and {path} is {dimensions(values.shape)}"
        )
    if labels is not None and labels.values.ndim == 2 and labels.values.shape != values.shape[:2]:
        values = np.moveaxis(values, 0, -1)
    used = np.ones(values.shape[:2], bool)
    notes = [f"each sample is a pixel of the {dimensions(values.shape)} cube"]
    found = Dataset(values, notes=notes)
    if labels is not None:
        image = labels.values.reshape(used.shape)
        known = (image != 0) | (labels.values.ndim == 1 and image.dtype.kind in "US")
        if not known.any():
            raise ValueError(f"{labels.source} is 0, which means unlabelled, at every pixel")
        if not (options.all_pixels or known.all()):
            used = known
            notes.append(f"left out {np.sum(~known)} unlabelled pixels; --all-pixels keeps them")
        found.truth, found.labelled = image[used], None if known[used].all() else known[used]
    found.X, found.pixels = with_gaps(values, path, options.missing, used[..., None])[used], used
    found.ids = [f"{row}:{column}" for row, column in np.argwhere(used).tolist()]
    return found


def _slices(values: Any, path: str, layout: str, options: ReadOptions) -> Dataset:
    values = with_gaps(values, path, options.missing)
    if hasattr(values, "tocsr"):
        from scipy.sparse import csr_array

        return Dataset(csr_array(values.T if layout == "columns" else values))
    values = np.moveaxis(values, -1, 0) if layout == "columns" else values
    notes = [f"each sample is a flattened {dimensions(values.shape[1:])} array"] * (values.ndim > 2)
    return Dataset(values.reshape(len(values), -1), notes=notes)


def _layout(
    shape: tuple[int, ...], labels: Truth | None, options: ReadOptions, notes: list[str]
) -> str:
    """Return what the samples are. An option wins, and then labels that fit only one way round."""
    if options.samples is not None:
        return options.samples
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
    """Return the first labels that fit. Those that the user named must."""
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


def _names(contents: Contents, path: str | None) -> list[str] | None:
    return None if path is None else [str(name) for name in stored.load(contents, path).ravel()]


def _check_names(found: Dataset) -> None:
    for names, count in zip((found.ids, found.features), found.X.shape, strict=True):
        if names is not None and len(names) != count:
            raise ValueError(f"it has {len(names)} names for an axis of {count}, so it is damaged")


def interpret_arrays(contents: Contents, options: ReadOptions, given: Truth | None) -> Dataset:
    """Return the samples among a file's arrays. `given` is the truth from another file."""
    if options.array and (joined := stored.join(contents, options.array)):
        contents = contents | {options.array: joined}
    path = None if options.array is None else stored.resolve(contents, options.array)
    notes: list[str] = []
    named = options.truth or ("s" if given is None and _is_hopkins(contents, path or "x") else None)
    if named is not None:
        name = stored.resolve(contents, named)
        values = truth.as_labels(stored.load(contents, name), name)
        indicated = truth.from_indicators(values)
        given = Truth(values if indicated is None else indicated, name, True)
    labels = [given] if given is not None else truth.named_like_labels(contents, path or "")
    path = path or _choose(contents, labels, notes)
    labels = [one for one in labels if one.source != path or one.asked]

    if _is_hopkins(contents, path) or _visibility(contents, path):
        found = _tracks(contents, path, options)
        chosen = _fitting(labels, found.X.shape, "rows", notes)
    else:
        matrix = contents[path]
        whole = options.missing is not None or options.samples == "pixels"
        values = _numbers(contents, path, options.sparse and not whole)
        if matrix.by_rows and options.samples is None:
            options = dataclasses.replace(options, samples="rows")
        notes += [f"samples from the array {path}"] * (len(contents) > 1)
        notes += [matrix.note] * bool(matrix.note)
        chosen = _fitting(labels, values.shape, options.samples, notes)
        layout = _layout(values.shape, chosen, options, notes)
        if layout == "pixels":
            found, chosen = _pixels(values, path, chosen, options), None
        else:
            found = _slices(values, path, layout, options)
            names = [_names(contents, name) for name in (matrix.ids, matrix.features)]
            found.ids, found.features = names[::-1] if layout == "columns" else names
            found._first_index = matrix.first_index
            _check_names(found)
    found.truth = found.truth if chosen is None else chosen.values
    found.notes = notes + found.notes
    return found
