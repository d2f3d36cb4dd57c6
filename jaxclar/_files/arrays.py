"""Tell the samples and their labels among the arrays of a file."""

import re
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from jaxclar._arrays.columns import is_sparse
from jaxclar._files import numbers, stored, truth
from jaxclar._files.dataset import ASSUMED_ROWS, Dataset, ReadOptions, dimensions
from jaxclar._files.stored import Contents, Stored
from jaxclar._files.truth import Truth
from jaxclar._validation.warning import listing

_USUAL = ("fea", "x", "data", "features")
_VISIBILITY = re.compile(r"(?i:.*(visib|mask|observed).*)")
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
            raise ValueError(
                f"it has the matrices {listing(sorted(declared))}; choose one with --array"
            )
        return chosen[0]
    if tracks := {
        path: contents[path].shape[1] for path in matrices if _visibility(contents, path)
    }:
        counts = {len(one.values) for one in labels}  # It takes the labelled ones, or the fewest.
        return min(tracks, key=lambda path: (tracks[path] not in counts, tracks[path]))
    plain = [path for path in matrices if not re.search(r"[.{]", path) or len(contents) == 1]
    plain = [path for path in plain if path not in {one.source for one in labels}] or plain
    fitting = [p for p in plain if any(_layouts(contents[p].shape, one.values) for one in labels)]
    if len(plain) > 1 and fitting:
        path = min(fitting, key=lambda path: (stored.last_name(path).lower() not in _USUAL, path))
        others = listing([name for name in plain if name != path])
        notes.append(f"took {path}, which fits the labels; --array chooses another: {others}")
        return path
    is_alone = len(contents) == 1 and next(iter(contents.values())).kind not in stored.CONTAINERS
    if len(plain) == 1 or is_alone:
        return next(iter(plain or contents))
    if not matrices:
        raise ValueError(f"it has no matrix of numbers, {stored.describe(contents)}")
    found = "several matrices" if plain else "matrices only inside cells or structs"
    raise ValueError(f"it has {found}, {stored.describe(contents)}; choose one with --array")


def _numbers(contents: Contents, path: str, sparse: bool = False) -> Any:
    if contents[path].kind == stored.TEXT:
        has = stored.describe(contents)
        raise ValueError(f"{path} holds text (char or string), not numbers; the file has {has}")
    values = stored.load(contents, path, sparse)
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{path} holds {values.dtype}; save it as real numbers")
    if values.ndim < 2 or 0 in values.shape:
        raise ValueError(f"{path} has shape {values.shape}; save a matrix of samples by features")
    return values


def with_gaps(values: Any, path: str, missing: str | None, used: np.ndarray | bool = True) -> Any:
    """Return the values with NaN for the marker. A used value that is not finite is refused."""
    if is_sparse(values):
        entries = values.tocoo()
        places = np.transpose(entries.coords)[~np.isfinite(entries.data)]
    else:
        values = numbers.mark_gaps(values, missing)
        places = np.argwhere((~np.isfinite(values) if missing is None else np.isinf(values)) & used)
    if len(places):
        place = places[0].tolist()
        value = values[tuple(place)]
        remedy = "put a number there, or delete the sample"
        if np.isnan(value) and not is_sparse(values):
            remedy += ", or pass --missing to have gaps filled"
        raise ValueError(f"{path}{place} (counting from 0) is {value}; {remedy}")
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
        shape = dimensions(values.shape)
        raise ValueError(f"--samples pixels needs height x width x bands, and {path} is {shape}")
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
    if is_sparse(values):
        return Dataset(csr_array(values.T if layout == "columns" else values))
    values = np.moveaxis(values, -1, 0) if layout == "columns" else values
    note = f"each sample is a flattened {dimensions(values.shape[1:])} array"
    return Dataset(values.reshape(len(values), -1), notes=[note] if values.ndim > 2 else [])


def _layout(shape: tuple[int, ...], labels: Truth | None, notes: list[str]) -> str:
    """Return what the samples are: rows, unless the labels fit only another way round."""
    way, *others = ([] if labels is None else _layouts(shape, labels.values)) or ["rows", ""]
    if labels is not None and not others:
        reason = f"since {labels.source} fits only that way"
        notes.append(f"the samples are {way} (--samples {way}), {reason}")
    else:
        cube = "; if it is a cube of height x width x bands, pass --samples pixels"
        notes.append(ASSUMED_ROWS + cube if len(shape) == 3 else ASSUMED_ROWS)
    return way


def _fitting(
    labels: list[Truth], shape: tuple[int, ...], layout: str | None, notes: list[str]
) -> Truth | None:
    """Return the first labels that fit. Those that the user named must."""
    for one in labels:
        ways = _layouts(shape, one.values)
        if layout in ways or (ways and layout is None):
            notes.append(f"true labels from {one.source}")
            return one
    if labels:
        one = labels[0]
        ways = _layouts(shape, one.values)
        misfit = f"{one.source} has {dimensions(one.values.shape)} labels, "
        misfit += f"for data of {dimensions(shape)}"
        remedy = f"pass --samples {ways[0]}" if ways else "check --array and --truth"
        if one.asked:
            raise ValueError(f"{misfit}; {remedy}")
        notes.append(f"not used as the truth: {misfit}; to use them, {remedy}")
    return None


def _names(along: Stored | None, count: int) -> list[str] | None:
    """Return the names along an axis of this length, if the file has some."""
    names = None if along is None else [str(name) for name in along.load().ravel()]
    if names is not None and len(names) != count:
        raise ValueError(f"it has {len(names)} names for an axis of {count}, so it is damaged")
    return names


def interpret_arrays(contents: Contents, options: ReadOptions, given: Truth | None) -> Dataset:
    """Return the samples among a file's arrays. `given` is the truth from another file."""
    if options.array and (joined := stored.join(contents, options.array)):
        contents = contents | {options.array: joined}
    path = None if options.array is None else stored.resolve(contents, options.array)
    notes: list[str] = []
    named = options.truth or ("s" if given is None and _is_hopkins(contents, path or "x") else None)
    if named is not None:
        name = stored.resolve(contents, named)
        given = Truth(truth.load_labels(contents, name), name, True)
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
        stated = options.samples or ("rows" if matrix.by_rows else None)
        if len(contents) > 1:
            notes.append(f"samples from the array {path}")
        if matrix.note:
            notes.append(matrix.note)
        chosen = _fitting(labels, values.shape, stated, notes)
        layout = stated or _layout(values.shape, chosen, notes)
        if layout == "pixels":
            found, chosen = _pixels(values, path, chosen, options), None
        else:
            found = _slices(values, path, layout, options)
            found.ids = _names(matrix.ids, values.shape[0])
            found.features = _names(matrix.features, values.shape[1])
            if layout == "columns":
                found.ids, found.features = found.features, found.ids
            found._first_index = matrix.first_index
    found.truth = found.truth if chosen is None else chosen.values
    found.notes = notes + found.notes
    return found
