"""`jaxclar inspect`, and the reading that it shares with `jaxclar cluster`."""

import argparse
import dataclasses
import sys
from typing import Any

import numpy as np

from jaxclar._files.dataset import Dataset, ReadOptions
from jaxclar._files.read import list_contents, read_with
from jaxclar._runtime import progress


def working(stage: str) -> Any:
    """Return a context that shows progress after a second on a terminal, or ten in a log."""
    return progress.reporting(stage, patience=1 if sys.stderr.isatty() else 10)


def read_input(options: argparse.Namespace, **changes: Any) -> Dataset:
    """Return the file as the options say, with some of them changed."""
    names = [field.name for field in dataclasses.fields(ReadOptions) if field.name in options]
    given = {name: getattr(options, name) for name in names} | changes
    given["all_pixels"] = bool(given["all_pixels"])  # None says that the flag was not given
    with working("reading"):
        return read_with(options.file, **given, sparse=True)


def describe(dataset: Dataset, source: object) -> list[str]:
    """Return what was read, and every choice that was made on the way."""
    samples, features = dataset.X.shape
    heading = f"read {samples} samples with {features} features from {source}"
    return [heading, *(f"  {note}" for note in dataset.notes)]


def run(options: argparse.Namespace) -> None:
    """List a file's arrays, and say how `jaxclar cluster` would read it."""
    if arrays := list_contents(options.file):
        print(f"{options.file} holds", *arrays, sep="\n  ", flush=True)
    dataset = read_input(options)
    print(*describe(dataset, options.file), sep="\n")
    if dataset.truth is None:
        print("it has no true labels; --truth names some")
    else:
        known = dataset.truth if dataset.labelled is None else dataset.truth[dataset.labelled]
        sizes = np.unique(known, return_counts=True)[1]
        print(f"the truth has {len(sizes)} classes, of {sizes.min()} to {sizes.max()} samples")
