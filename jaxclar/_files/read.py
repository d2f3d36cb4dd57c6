"""Choose the reader for a path, and name the path in whatever goes wrong."""

import contextlib
import dataclasses
import importlib
import os
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxclar._files import kinds, stored, truth
from jaxclar._files.arrays import interpret_arrays
from jaxclar._files.dataset import ASSUMED_ROWS, Dataset, ReadOptions
from jaxclar._files.source import Source
from jaxclar._validation import oddities
from jaxclar._validation.unlabelled import is_unlabelled

_LABEL_IMAGES = ".png", ".tif", ".tiff", ".bmp", ".pgm", ".gif"
_NOT_COMPRESSED = "npy", "parquet", "matlab", "hdf5"
# The options that apply to each kind of input. All the other kinds hold arrays.
_OF_ARRAYS = "samples", "array", "missing", "all_pixels"
_OF_COLUMNS = "missing", "id", "drop", "keep"
_OPTIONS = {
    "delimited": (*_OF_COLUMNS, "samples", "header", "decimal", "delimiter", "encoding"),
    "workbook": (*_OF_COLUMNS, "samples", "header", "decimal", "array"),
    "parquet": (*_OF_COLUMNS, "array"),
    "arff": (*_OF_COLUMNS, "array"),
    "images": ("drop", "resize"),
}
Labels = np.ndarray | list[list[str]]  # or lines of text that must still be matched to the samples


@contextlib.contextmanager
def _opened(path: Path, options: ReadOptions) -> Iterator[Source]:
    """Yield the source, and turn whatever goes wrong with it into one line."""
    if not path.exists():
        raise ValueError(f"{path}: no such file or folder")
    try:
        with np.errstate(all="ignore"), (source := Source(path, options)).closing:
            yield source
    except (ValueError, MemoryError) as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from None
    except ModuleNotFoundError as error:
        name, remedy = str(error.name).partition(".")[0], "run pip install 'jaxclar[formats]'"
        raise ValueError(f"{path}: reading it needs {name}; {remedy}") from None
    except zlib.error:
        raise ValueError(f"{path}: it is damaged, for its compressed data do not check") from None
    except Exception as error:  # each format's library has errors of its own for a damaged file
        raise ValueError(f"{path}: it cannot be read ({error!r}); save it again") from None


def _module(name: str) -> Any:
    """Return a module of this package. It is imported only now, since its library is slow to."""
    return importlib.import_module(f"{__package__}.{name}")


def _format(source: Source) -> tuple[str, Any]:
    """Return the kind of input and its module. Refuse an option that it would ignore."""
    kind, options = kinds.identify(source), source.options
    if kind in _NOT_COMPRESSED and source.packer:
        raise ValueError("only text and IDX files are read compressed; unpack it first")
    applicable = [*_OPTIONS.get(kind, _OF_ARRAYS), "truth", "sparse", "fitted", "unused"]
    for name, value in vars(options).items():
        is_given = value != getattr(ReadOptions, name) and (name, value) != ("samples", "rows")
        if is_given and name not in applicable:
            option = name.replace("_", "-")
            raise ValueError(f"--{option} does not apply to this kind of input; leave it out")
    if options.samples == "pixels" and kind in _OPTIONS:
        raise ValueError("--samples pixels needs a cube in a .mat, .npy or .npz file")
    return kind, _module(f"formats.{kind}")


def _read_truth(source: Source) -> Labels:
    if source.path.suffix.lower() in _LABEL_IMAGES:
        return _module("formats.images").read_label_image(source.path)
    kind, reader = _format(source)
    if kind not in _OPTIONS:
        return truth.in_own_file(reader.read(source))
    if hasattr(reader, "rows"):
        return truth.label_rows(
            [row.cells[: row.width] for row in reader.rows(source) if row.width]
        )
    columns = _module("columns").columns_of(reader.read(source), source.options)
    plain = [[one.name, *one.as_text()] for one in columns if one.declared != "vectors"]
    return list(map(list, zip(*plain, strict=True)))


def _from_table(table: Any, options: ReadOptions, notes: list[str], count: int | None) -> Dataset:
    """Return the samples of a table that does not say which way round they lie."""
    found = _module("columns").interpret_table(table, options, notes)
    n, m = found.X.shape
    is_unnamed = found.ids is None and found.features is None
    if options.samples is None and is_unnamed and count == m and count not in (n, n + 1):
        notes.append("the samples are columns (--samples columns), as the truth fits only that way")
        found.X = found.X.T
    elif options.samples is None and count is None and found.truth is None:
        notes.append(ASSUMED_ROWS)
    return found


def _read(source: Source, name: str, labels: Labels | None) -> Dataset:
    """Return the samples. Labels from the file of this name may say which way round they lie."""
    (kind, reader), options = _format(source), source.options
    content = reader.read(source)
    if kind == "images":
        return content
    if kind in _OPTIONS:
        if "samples" not in _OPTIONS[kind]:
            options = dataclasses.replace(options, samples="rows")
        elif kind == "workbook":  # There `array` named the sheet, and so it names no column.
            options = dataclasses.replace(options, array=None)
        return _from_table(content, options, source.notes, None if labels is None else len(labels))
    if isinstance(labels, list):
        sizes = {size for one in content.values() if one.is_matrix for size in one.shape}
        body = labels[1:] if len(labels) not in sizes and len(labels) - 1 in sizes else labels
        has_ids = any(one.ids for one in content.values())
        labels = None if has_ids else np.array([row[-1] for row in body])
    return interpret_arrays(
        content, options, None if labels is None else truth.Truth(labels, name, True)
    )


def _review(found: Dataset, missing: str | None) -> None:
    """Note gaps, unlabelled samples, a feature that drowns the others, and misspelt labels."""
    if isinstance(found.X, np.ndarray):
        if found.X.dtype.kind == "f" and (gaps := np.isnan(found.X).mean()):
            found.notes.append(f"{100 * gaps:.3g} % of the entries are missing")
        if message := oddities.dominant_feature(found.X.T, found.features):
            found.notes.append(f"warning: {message}")
    if found.truth is not None and not (known := ~is_unlabelled(found.truth, marker=missing)).all():
        found.notes.append(f"{np.sum(~known)} samples have no true label, and are not scored")
        found.labelled = known if found.labelled is None else known & found.labelled
        if not found.labelled.any():
            found.truth = found.labelled = None
    if found.truth is not None:
        found.notes += truth.spellings(found.truth)


def list_contents(path: Path) -> list[str]:
    """Return one line for each array in a file; none for a table or a folder."""
    with _opened(path, ReadOptions()) as source:
        kind, reader = _format(source)
        return [] if kind in (*_OPTIONS, "tenx") else stored.titles(reader.read(source))


def read(
    path: str | os.PathLike[str],
    *,
    samples: str | None = None,
    array: str | None = None,
    truth: str | os.PathLike[str] | None = None,
    id: str | None = None,
    drop: str | Sequence[str] = (),
    keep: str | Sequence[str] = (),
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    resize: tuple[int, int] | None = None,
    missing: bool | float | str | None = None,
    all_pixels: bool = False,
    sparse: bool = False,
) -> Dataset:
    """Read a data file as `jaxclar cluster` does. Each argument is the option of the same name.

    Args:
        path: a text table; an xlsx, .npy, .npz, .mat, Parquet, HDF5, .h5ad, MatrixMarket, libsvm,
            ARFF or IDX file; a folder of images; or one of 10x Genomics.
        samples: "rows", "columns", or "pixels" for a cube. By default rows, unless the labels
            fit only another way.
        array: the array, sheet or column of vectors with the samples. It may be a path such as
            `Data.X{1}` or `obsm/X_pca`, and `A+B` joins several side by side.
        truth: the true labels: a column, an array, a file, `FILE:COLUMN`, or "folder" for each
            image's folder. By default a column or array with a name like `label`, `gnd` or `y`.
        id: the column of ids. A column is given by its name, or by its position from 1.
        drop: columns to leave out, or patterns of images such as `*_old.png`.
        keep: columns to use though they look like ids or labels.
        header: whether the first row names the columns; detected by default.
        delimiter: the character between the cells of text; detected by default.
        decimal: the decimal mark, "." or ","; detected by default.
        encoding: that of text, such as "cp1250"; detected by default.
        resize: the width and height to bring all images to.
        missing: True to read empty cells, NA and NaN as gaps; or one more marker, such as -9999.
        all_pixels: whether to keep the pixels of a cube that its label image leaves unlabelled.
        sparse: whether a matrix that the file stores as sparse stays so. The command does that.

    Returns:
        A `Dataset`, with samples as rows. Its notes say what was assumed.

    Raises:
        ValueError: if the file cannot be read, or only by guessing. The message is one line.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "a.csv").write_text("id,a,b,class\\ns1,1.5,2,x\\ns2,3,4,y\\n")
    ...     data = read(Path(folder, "a.csv"))
    >>> data.X.tolist(), data.ids, data.truth.tolist()
    ([[1.5, 2.0], [3.0, 4.0]], ['s1', 's2'], ['x', 'y'])
    """
    named = {name: value for name, value in locals().items() if name != "path"}
    return read_with(Path(path), **named)


def read_with(path: Path, **named: Any) -> Dataset:
    """Return what `read` does. It also takes the fields that only `ReadOptions` has."""
    options = ReadOptions.checked(**named)
    file, column, labels = Path(options.truth or ""), None, None
    if not file.is_file() and Path(str(file).rpartition(":")[0]).is_file():
        name, _, column = str(file).rpartition(":")
        file = Path(name)
    if file.is_file():
        options = dataclasses.replace(options, truth=None)
        with _opened(file, ReadOptions()) as source:
            labels = _read_truth(source)
    with _opened(path, options) as source:
        found = _read(source, file.name, labels)
    if labels is not None and found.pixels is None:
        with _opened(file, ReadOptions()):
            rows = labels if isinstance(labels, list) else [[one] for one in labels.ravel()]
            found.truth = truth.match(rows, found, column)
        found.notes = [note for note in found.notes if not note.startswith("true labels from")]
        found.notes.append(f"true labels from {file.name}")
    with _opened(path, options):
        _review(found, options.missing)
    return found
