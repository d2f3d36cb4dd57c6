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

from jaxclar._files import kinds, limits, stored, truth
from jaxclar._files.arrays import interpret_arrays
from jaxclar._files.columns import Table, interpret
from jaxclar._files.dataset import ASSUMED_ROWS, Dataset, ReadOptions
from jaxclar._files.formats import delimited, matrixmarket
from jaxclar._files.formats.workbook import read_workbook
from jaxclar._files.table import as_table
from jaxclar._validation import oddities
from jaxclar._validation.unlabelled import is_unlabelled

_LABEL_IMAGES = (".png", ".tif", ".tiff", ".bmp", ".pgm", ".gif")
_COLUMN_OPTIONS = "missing", "id", "drop", "keep"
_START = 2**18  # bytes by which a file is known
_FROM_BYTES = "idx", "matrixmarket", "libsvm", "arff"  # The others are read from their paths.


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    if not path.exists():
        raise ValueError(f"{path}: no such file or folder")
    try:
        with np.errstate(all="ignore"):
            yield
    except (ValueError, MemoryError) as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from None
    except ModuleNotFoundError as error:
        name, remedy = str(error.name).partition(".")[0], "run pip install 'jaxclar[formats]'"
        raise ValueError(f"{path}: reading it needs {name}; {remedy}") from None
    except zlib.error:
        raise ValueError(f"{path}: it is damaged, for its compressed data do not check") from None
    except Exception as error:  # each format's library has errors of its own for a damaged file
        raise ValueError(f"{path}: it cannot be read ({error!r}); save it again") from None


def _only(options: ReadOptions, *applicable: str) -> None:
    """Refuse an option that this kind of input would ignore."""
    harmless = ["truth", "sparse", "fitted", "unused"]
    if options.samples == "rows":
        harmless.append("samples")
    for name, default in vars(ReadOptions()).items():
        if getattr(options, name) != default and name not in (*applicable, *harmless):
            option = name.replace("_", "-")
            raise ValueError(f"--{option} does not apply to this kind of input; leave it out")


def _reader(module: str, function: str = "read") -> Any:
    """Return a function of `formats`. It is imported only now, since its library may be slow to."""
    return getattr(importlib.import_module(f"jaxclar._files.formats.{module}"), function)


def _open(path: Path) -> stored.Contents | Table | bytes | None:
    """Return arrays by their names, typed columns, text, or None for a workbook."""
    with path.open("rb") as file:
        start = file.read(_START)
    content = limits.unpacked(path) if limits.is_packed(start) else None
    kind = kinds.identify(path, start if content is None else content[:_START])
    if kind == "text" or kind in _FROM_BYTES:
        content = limits.unpacked(path) if content is None else content
        return content if kind == "text" else _reader(kind)(content)
    if content is not None:
        raise ValueError("only text and IDX files are read compressed; unpack it first")
    return None if kind == "workbook" else _reader(kind)(path)


def _read_truth(path: Path) -> np.ndarray | list[list[str]]:
    """Return an array of labels, or lines of text that must still be matched to the samples."""
    if path.suffix.lower() in _LABEL_IMAGES:
        return _reader("images", "read_label_image")(path)
    content = _open(path)
    if isinstance(content, dict):
        return truth.in_own_file(content)
    if isinstance(content, Table):
        plain = [[one.name, *one.as_text()] for one in content.columns if one.declared != "vectors"]
        return list(map(list, zip(*plain, strict=True)))
    if content is None:
        return truth.label_rows(read_workbook(path, ReadOptions(), []))
    return truth.label_rows(delimited.read_rows(content))


def _read_table(path: Path, text: bytes | None, options: ReadOptions, count: int | None) -> Dataset:
    own = ["array"] if text is None else ["delimiter", "encoding"]
    _only(options, *_COLUMN_OPTIONS, "samples", "header", "decimal", *own)
    if options.samples == "pixels":
        raise ValueError("--samples pixels needs a cube in a .mat, .npy or .npz file")
    notes: list[str] = []
    if text is None:
        table = as_table(read_workbook(path, options, notes), options, False, notes)
    else:
        table = delimited.read(text, options, notes)
    # In a workbook `array` named the sheet, and so it names no column.
    found = interpret(table, dataclasses.replace(options, array=None), notes)
    n, m = found.X.shape
    unnamed = found.ids is None and found.features is None
    if options.samples is None and unnamed and count == m and count not in (n, n + 1):
        notes.append("the samples are columns (--samples columns), as the truth fits only that way")
        found.X = found.X.T
    elif options.samples is None and count is None and found.truth is None:
        notes.append(ASSUMED_ROWS)
    return found


def _read(
    path: Path, options: ReadOptions, source: str, labels: np.ndarray | list[list[str]] | None
) -> Dataset:
    cells = matrixmarket.find_10x(path) if path.is_dir() or options.samples is None else None
    if path.is_dir() and not cells:
        kinds.check_folder(path)
        _only(options, "drop", "resize")
        return _reader("images")(path, options)
    content = matrixmarket.list_10x(cells) if cells else _open(path)
    if isinstance(content, Table):
        _only(options, *_COLUMN_OPTIONS, "array")
        return interpret(content, options, [])
    if not isinstance(content, dict):
        return _read_table(path, content, options, None if labels is None else len(labels))
    _only(options, "samples", "array", "missing", "all_pixels")
    is_table = isinstance(labels, list)
    if isinstance(labels, list):  # for now it only says which way round the samples lie
        shapes = {size for one in content.values() if one.is_matrix for size in one.shape}
        body = labels[1:] if len(labels) not in shapes and len(labels) - 1 in shapes else labels
        labels = np.array([row[-1] for row in body])
    has_ids = is_table and any(one.ids for one in content.values())
    given = None if labels is None or has_ids else truth.Truth(labels, source, True)
    return interpret_arrays(content, options, given)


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
    with _naming(path):
        content = None if path.is_dir() else _open(path)
    return stored.titles(content) if isinstance(content, dict) else []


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
    source, column, labels = Path(options.truth or ""), None, None
    if not source.is_file() and Path(str(source).rpartition(":")[0]).is_file():
        file, _, column = str(source).rpartition(":")
        source = Path(file)
    if source.is_file():
        options = dataclasses.replace(options, truth=None)
        with _naming(source):
            labels = _read_truth(source)
    with _naming(path):
        found = _read(path, options, source.name, labels)
    if labels is not None and found.pixels is None:
        with _naming(source):
            rows = labels if isinstance(labels, list) else [[one] for one in labels.ravel()]
            found.truth = truth.match(rows, found, column)
        found.notes = [note for note in found.notes if not note.startswith("true labels from")]
        found.notes.append(f"true labels from {source.name}")
    with _naming(path):
        _review(found, options.missing)
    return found
