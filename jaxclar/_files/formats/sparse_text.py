"""Sparse matrices as text: MatrixMarket, alone or from 10x Genomics, and libsvm."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxclar._files import limits
from jaxclar._files.stored import NUMBERS, TEXT, Contents, Stored, only_genes

_NUMBER = rb"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:nan|inf|infinity))"


def _as_lines(content: bytes) -> bytes:
    """Return text with no byte-order mark, and the ends of lines that both libraries know."""
    content = content.removeprefix(b"\xef\xbb\xbf").strip()
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") + b"\n"


def list_matrixmarket(content: bytes) -> Contents:
    """Return the one matrix. SciPy cuts a bad number short in silence, so each line is checked."""
    from scipy.io import mminfo, mmread

    content = _as_lines(content)
    if b"\0" in content:  # which ends the process inside SciPy's parser
        raise ValueError("it holds a NUL byte, so it is damaged; save it again")
    rows, columns, entries, form, field, _ = mminfo(io.BytesIO(content))
    if entries > len(content):
        raise ValueError(f"its header promises {entries:,} entries, but it is cut short")
    limits.require_room("reading it", values=entries)
    sizes = re.search(rb"(?m)^[ \t]*[0-9].*\n", content)
    start, is_sparse = sizes.end() if sizes else 0, form == "coordinate"
    head, body = content[:start], content[start:].translate(bytes.maketrans(b"dD", b"ee"))
    parts = [rb"[0-9]+"] * 2 * is_sparse + [_NUMBER] * {"pattern": 0, "complex": 2}.get(field, 1)
    if bad := re.search(rb"(?m)^(?![ \t]*(?:%s[ \t]*)?$).+" % rb"[ \t]+".join(parts), body):
        line = content.count(b"\n", 0, start + bad.start()) + 1
        raise ValueError(
            f"line {line} holds {bad[0][:40].decode(errors='replace')!r}, where it needs "
            f"{len(parts)} numbers with a decimal point; save it again"
        )
    if re.search(rb"[.eEnN]", body):
        head = re.sub(rb"(?i)(unsigned-)?integer", b"real", head, count=1)

    def load() -> Any:
        return mmread(io.BytesIO(head + body), spmatrix=True)

    return {"matrix": Stored((rows, columns), NUMBERS, load, is_sparse)}


def find_10x(path: Path) -> list[Path] | None:
    """Return the matrix, barcodes and genes of 10x Genomics, given their folder or the matrix."""
    matrices = sorted(path.glob("*matrix.mtx*")) if path.is_dir() else [path]
    if len(matrices) > 1:
        raise ValueError(f"it holds several matrices, such as {matrices[0].name}; name one of them")
    for matrix in (one for one in matrices if "matrix.mtx" in one.name):
        prefix, files = matrix.name.rpartition("matrix.mtx")[0], sorted(matrix.parent.iterdir())
        found = [
            next((one for one in files if re.fullmatch(re.escape(prefix) + name, one.name)), None)
            for name in (r"barcodes\.tsv(\.gz)?", r"(features|genes)\.tsv(\.gz)?")
        ]
        if found[0] and found[1]:
            return [matrix, found[0], found[1]]
    return None


def list_10x(files: list[Path]) -> Contents:
    """Return the counts with cells as rows, and the names of both axes."""
    matrix = list_matrixmarket(limits.unpacked(files[0]))["matrix"]
    cells, genes = (
        [line.split("\t") for line in _as_lines(limits.unpacked(path)).decode().splitlines()]
        for path in files[1:]
    )
    if matrix.shape != (len(genes), len(cells)):
        raise ValueError(
            f"its matrix is {matrix.shape[0]} x {matrix.shape[1]}, for {len(genes)} genes and "
            f"{len(cells)} barcodes; pass the matrix itself, with --samples"
        )
    found = {"matrix": matrix.turned()._replace(by_rows=True, ids="barcodes", features="genes")}
    for name, rows in (("barcodes", cells), ("genes", genes)):
        found[name] = Stored((len(rows),), TEXT, np.array([row[0] for row in rows]).copy)
    return only_genes(found, "matrix", np.array([[*row, "", ""][2] for row in genes]))


def list_libsvm(content: bytes) -> Contents:
    """Return the samples, and the labels that begin their lines unless all are the same."""
    from sklearn.datasets import load_svmlight_file

    limits.require_room("reading it", values=content.count(b":"))
    content = re.sub(rb"\A[0-9]+([ \t]+[0-9]+)+[ \t]*\n", b"", _as_lines(content))  # its counts
    try:
        X, labels = load_svmlight_file(io.BytesIO(content), zero_based=True)
    except (ValueError, OverflowError) as error:
        need = "its indices in rising order" if "sorted" in str(error) else "one label a line"
        raise ValueError(f"it is libsvm, but not with {need} ({error})") from None
    first = int(X.nnz > 0 and X.indices.min() > 0)
    X = type(X)((X.data, X.indices - first, X.indptr), (X.shape[0], X.shape[1] - first))
    found = {"X": Stored(X.shape, NUMBERS, lambda: X, True, by_rows=True, first_index=first)}
    if labels.min() < labels.max():
        found["labels"] = Stored(labels.shape, NUMBERS, lambda: labels)
    return found
