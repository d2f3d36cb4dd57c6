"""Choose the reader for a path, and name the path in whatever goes wrong."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxclar._base import checks
from jaxclar._files import limits, stored, truth
from jaxclar._files.arrays import interpret_arrays
from jaxclar._files.dataset import Dataset, Request
from jaxclar._files.formats import idx, npy
from jaxclar._files.formats.matlab5 import list_matlab5
from jaxclar._files.formats.text import read_text
from jaxclar._files.formats.workbook import read_workbook
from jaxclar._files.grid import Row, find_grid
from jaxclar._files.table import interpret

_WORKBOOKS = (".xlsx", ".xlsm")
_PICKLES = (".pkl", ".pickle", ".joblib", ".pt", ".pth")
_LABEL_IMAGES = (".png", ".tif", ".tiff", ".bmp", ".pgm", ".gif")
_TABLE_OPTIONS = {"truth", "samples", "missing", "id", "drop", "keep", "header", "decimal"}
_NEARLY_ALL = 0.98  # of the energy


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    if not path.exists():
        raise ValueError(f"{path}: no such file or folder")
    try:
        with np.errstate(all="ignore"):
            yield
    except (ValueError, MemoryError) as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from None
    except Exception as error:  # each format's library has errors of its own for a damaged file
        raise ValueError(f"{path}: it cannot be read ({error!r}); save it again") from None


def _only(request: Request, applicable: set[str]) -> None:
    """Refuse an option that this kind of input would ignore."""
    for field in dataclasses.fields(request):
        if getattr(request, field.name) != field.default and field.name not in applicable:
            option = field.name.replace("_", "-")
            raise ValueError(f"--{option} does not apply to this kind of input; leave it out")


def _list_mat(path: Path) -> stored.Contents:
    import h5py  # slow to import

    from jaxclar._files.formats.matlab73 import list_matlab73

    return list_matlab73(path) if h5py.is_hdf5(path) else list_matlab5(path)


_ARRAYS = {".npy": npy.list_npy, ".npz": npy.list_npz, ".mat": _list_mat}


def _open(path: Path) -> stored.Contents | bytes | None:
    """A file's arrays, or else its text; None for a workbook."""
    suffix = path.suffix.lower()
    if suffix in _PICKLES:
        raise ValueError("a pickle can run code, so it is never opened; save it as .npy or CSV")
    if suffix in _ARRAYS or suffix in _WORKBOOKS:
        return _ARRAYS[suffix](path) if suffix in _ARRAYS else None
    if Path(path.stem).suffix.lower() in (*_ARRAYS, *_WORKBOOKS) and suffix in (
        ".gz",
        ".bz2",
        ".xz",
    ):
        raise ValueError("only text and IDX files are read compressed; unpack it first")
    content = limits.unpacked(path)
    return idx.list_idx(content) if idx.is_idx(content) else content


def _rows(
    path: Path, text: bytes | None, request: Request, notes: list[str]
) -> tuple[list[Row], str]:
    return (
        (read_workbook(path, request, notes), "")
        if text is None
        else read_text(text, request, notes)
    )


def _read_truth(path: Path) -> np.ndarray | list[list[str]]:
    """An array of labels, or lines of text that must still be matched to the samples."""
    if path.suffix.lower() in _LABEL_IMAGES:
        from jaxclar._files.formats.images import read_label_image

        return read_label_image(path)
    content = _open(path)
    if isinstance(content, dict):
        return truth.in_own_file(content)
    return truth.label_rows(_rows(path, content, Request(), [])[0])


def _read_table(path: Path, text: bytes | None, request: Request, count: int | None) -> Dataset:
    _only(request, _TABLE_OPTIONS | ({"array"} if text is None else {"delimiter", "encoding"}))
    if request.samples == "pixels":
        raise ValueError("--samples pixels needs a cube in a .mat, .npy or .npz file")
    notes: list[str] = []
    rows, delimiter = _rows(path, text, request, notes)
    found = interpret(find_grid(rows, request, notes), request, delimiter == ";", notes)
    if request.samples is None and found.ids is None and found.features is None:
        n, m = found.X.shape
        if count == m and count not in (n, n + 1):
            notes.append(
                "the samples are columns (--samples columns), since the truth fits only that way"
            )
            found.X = found.X.T
        elif count is None and found.truth is None:
            notes.append("assumed that the samples are rows; --samples columns turns that round")
    return found


def _read(
    path: Path, request: Request, source: str, labels: np.ndarray | list[list[str]] | None
) -> Dataset:
    if path.is_dir():
        from jaxclar._files.formats.images import read_images  # Pillow is slow to import

        _only(
            request,
            {"truth", "drop", "resize", "samples"}
            if request.samples == "rows"
            else {"truth", "drop", "resize"},
        )
        return read_images(path, request)
    content = _open(path)
    if not isinstance(content, dict):
        return _read_table(path, content, request, None if labels is None else len(labels))
    _only(request, {"truth", "samples", "array", "missing", "all_pixels"})
    if isinstance(
        labels, list
    ):  # text says only which way round the samples lie, and is matched later
        shapes = {size for one in content.values() if one.is_matrix for size in one.shape}
        body = labels[1:] if len(labels) not in shapes and len(labels) - 1 in shapes else labels
        labels = np.array([row[-1] for row in body])
    return interpret_arrays(
        content, request, None if labels is None else truth.Truth(labels, source, True)
    )


def _review(found: Dataset) -> None:
    """Note the gaps, and a feature that drowns all others, as a date or a serial number does."""
    X = found.X[:: -(-len(found.X) // 2000)].astype(float)
    if found.X.dtype.kind == "f" and (gaps := np.isnan(found.X).mean()):
        found.notes.append(f"{100 * gaps:.3g} % of the entries are missing")
    energy = np.nansum((X / max(np.nanmax(np.abs(X), initial=0), 1e-300)) ** 2, axis=0)
    if len(energy) > 2 and energy.max() > _NEARLY_ALL * energy.sum():
        top = int(energy.argmax())
        name = f"column {found.features[top]!r}" if found.features else f"feature {top + 1}"
        found.notes.append(
            f"warning: {name} holds {100 * energy.max() / energy.sum():.4g} % of the energy, so "
            "the others hardly count; rescale it, or leave it out"
        )


def list_contents(path: Path) -> list[str]:
    """One line for each array in a file; none for a table or a folder."""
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
) -> Dataset:
    """Read a data file as `jaxclar cluster` does. Each argument is the option of the same name.

    Args:
        path: a text table, an xlsx, .npy, .npz, .mat or IDX file, or a folder of images.
        samples: "rows", "columns", or "pixels" for a cube. By default rows, unless the labels
            fit only another way.
        array: the array or sheet with the samples. It may be a path such as `Data.X{1}`.
        truth: the true labels: a column, an array, a file, or "folder" for each image's folder.
            By default a column or array with a name such as `label`, `gnd` or `y`.
        id: the column of ids. A column is given by its name, or by its position from 1.
        drop: columns to leave out, or patterns of images such as `*_old.png`.
        keep: columns to use though they look like ids or labels.
        header: whether the first row names the columns. It, `delimiter`, `decimal` and
            `encoding` are detected by default.
        resize: the width and height to bring all images to.
        missing: True to read empty cells, NA and NaN as gaps; or one more marker, such as -9999.
        all_pixels: whether to keep the pixels of a cube that its label image leaves unlabelled.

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
    if samples is not None:
        checks.choice("samples", samples, ("rows", "columns", "pixels"))
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    dropped, kept = (
        tuple(map(str, [names] if isinstance(names, (str, int)) else names))
        for names in (drop, keep)
    )
    marker = (
        None if missing is None or missing is False else "" if missing is True else str(missing)
    )
    named, column = (None if value is None else str(value) for value in (truth, id))
    formats = header, delimiter, decimal, encoding, resize
    return _read_with_truth(
        Path(path),
        Request(samples, array, named, column, dropped, kept, *formats, marker, all_pixels),
    )


def _read_with_truth(path: Path, request: Request) -> Dataset:
    source, labels = Path(request.truth or ""), None
    if source.is_file():
        request = dataclasses.replace(request, truth=None)
        with _naming(source):
            labels = _read_truth(source)
    with _naming(path):
        found = _read(path, request, source.name, labels)
        _review(found)
    if labels is not None and found.pixels is None:
        with _naming(source):
            rows = labels if isinstance(labels, list) else [[one] for one in labels.ravel()]
            found.truth = truth.match(rows, found)
        found.notes = [note for note in found.notes if not note.startswith("true labels from")]
        found.notes.append(f"true labels from {source.name}")
    return found
