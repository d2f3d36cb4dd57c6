"""`jaxclar predict`, and the saving of the model that it needs."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jaxclar
from jaxclar._cli import write
from jaxclar._cli.inspect import describe, read_input
from jaxclar._cli.report import deliver, sample_ids, sizes
from jaxclar._files.dataset import Dataset, as_marker
from jaxclar._files.numbers import parse
from jaxclar._validation.warning import listing

# These options describe a kind of file, so they carry over to files with the same suffix.
_LAYOUT = "array", "samples", "header", "keep", "delimiter", "decimal", "encoding", "all_pixels"


def save_model(
    result: Any, X: Any, dataset: Dataset, settings: dict[str, Any], options: argparse.Namespace
) -> None:
    """Save a result for the columns of X, as the estimator that would have given it."""
    model = jaxclar.CLAR(options.k, random_state=options.seed)
    renamed = {"min_k": "min_clusters", "max_k": "max_clusters", "memory": "memory_budget"}
    named = {renamed.get(name, name): value for name, value in settings.items()}
    model.set_params(**{name: named[name] for name in named if name in model.get_params()})
    observed = None if result.completed is None else dataset.observed.T
    marker = as_marker(options.missing)
    if observed is not None or marker is not None:
        model.missing_values = np.nan if (value := parse(marker or "", ".")) is None else value
    model._adopt(result, X, observed)
    unused = (*options.drop, options.known, options.truth, options.id)
    model._saved.reading = {
        "missing": marker,
        "resize": options.resize,
        "first_index": dataset._first_index,
        "unused": tuple(name for name in unused if name and not name.isdecimal()),
        "suffix": options.file.suffix.lower(),
        **{name: getattr(options, name) for name in _LAYOUT},
    }
    if dataset.features is not None:
        model.feature_names_in_ = np.array(dataset.features, object)
    model.save(options.save_model)


def _read_for(model: Any, options: argparse.Namespace) -> Dataset:
    """Read a file as the model's own was read, unless the options say otherwise."""
    reading, changes = model._saved.reading or {}, {}
    name = "resize" if options.file.is_dir() else "missing"
    if getattr(options, name) in (None, True) and reading.get(name) is not None:
        changes[name] = reading[name]
    if reading.get("suffix") == options.file.suffix.lower():
        given = {name for name in _LAYOUT if getattr(options, name) not in (None, [])}
        changes |= {name: reading[name] for name in reading.keys() & set(_LAYOUT) - given}
    names = tuple(getattr(model, "feature_names_in_", ()))
    unused = tuple(name for name in reading.get("unused", ()) if name != options.truth)
    dataset = read_input(options, fitted=names, unused=unused, **changes)
    if dataset._first_index is not None:  # libsvm states neither where it begins nor its width
        A, first = dataset.X.tocoo(), reading.get("first_index")
        columns = A.col + (0 if first is None else dataset._first_index - first)
        kept = (columns >= 0) & (columns < model.n_features_in_)
        if first is None and A.shape[1] != model.n_features_in_:
            return dataset
        shape = A.shape[0], model.n_features_in_
        dataset.X = type(A)((A.data[kept], (A.row[kept], columns[kept])), shape).tocsr()
        if lost := np.sum(~kept):
            dataset.notes.append(f"left out {lost} entries of features that the fit lacked")
    return dataset


def _matched_features(dataset: Dataset, model: Any) -> Any:
    """Return the samples, with their features in the model's order if both have names."""
    known, found = vars(model).pop("feature_names_in_", None), dataset.features
    if known is not None and found is not None and list(known) != found:
        faults, place = [], {name: j for j, name in enumerate(found)}
        if lacking := [name for name in known if name not in place]:
            faults.append(f"it lacks {listing(lacking)}")
        if extra := sorted(set(found) - set(known), key=place.__getitem__):
            faults.append(f"the model has no {listing(extra)} (--drop leaves a column out)")
        if faults or not len(place) == len(found) == len(known):
            raise ValueError(f"the features differ: {'; '.join(faults) or 'a name stands twice'}")
        dataset.notes.append("put the features into the model's order, by their names")
        return dataset.X[:, [place[name] for name in known]]
    if (count := dataset.X.shape[1]) != model.n_features_in_:
        raise ValueError(f"the model has {model.n_features_in_} features, and the file has {count}")
    if (known is None) != (found is None):
        dataset.notes.append("matched the features by their order, since only one side names them")
    return dataset.X


def run(options: argparse.Namespace) -> None:
    """Label the samples in a file with a saved model."""
    if options.output:
        inputs = [options.file, options.model, *([Path(options.truth)] if options.truth else [])]
        write.check_target(options.output, write.TABLE_SUFFIXES, inputs)
    model = jaxclar.CLAR.load(options.model)
    dataset = _read_for(model, options)
    X = _matched_features(dataset, model)
    if options.missing is not None:  # the reader has put NaN in the gaps, beside any own marker
        model.missing_values = np.nan if model.missing_values is None else model.missing_values
        model._saved.reading = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxclar.DataWarning)
        labels = model.predict(X)
    truth = dataset.truth
    error = None if truth is None else jaxclar.clustering_error(truth, labels, dataset.labelled)
    report = {"version": 1, "error": error, "ids": sample_ids(dataset), "labels": labels.tolist()}
    said = describe(dataset, options.file)
    said.append(sizes(labels.tolist(), model.n_clusters_))
    said += [] if error is None else [f"error against the truth: {100 * error:.2f} %"]
    print(*said, *(f"warning: {one.message}" for one in caught), sep="\n", file=sys.stderr)
    deliver(report, dataset, options)
