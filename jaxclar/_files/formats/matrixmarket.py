"""MatrixMarket, alone or from 10x Genomics."""

import io
import re
from pathlib import Path

import numpy as np

from jaxclar._files import limits
from jaxclar._files.dataset import dimensions
from jaxclar._files.stored import NUMBERS, TEXT, Contents, Stored, only_genes
from jaxclar._files.text import decode

_NUMBER = rb"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:nan|inf|infinity))"


def read(content: bytes) -> Contents:
    """Return the one matrix. SciPy cuts a bad number short in silence, so each line is checked."""
    from scipy.io import mminfo, mmread

    content = decode(content).strip().encode() + b"\n"  # A NUL would end the process in SciPy.
    rows, columns, entries, form, field, symmetry = mminfo(io.BytesIO(content))
    if entries > len(content) * (1 if symmetry == "general" else 2):  # which stores one half
        raise ValueError(f"its header promises {entries:,} entries, but it is cut short")
    limits.require_room("reading it", values=entries)
    sizes = re.search(rb"(?m)^[ \t]*[0-9].*\n", content)
    start, is_sparse = sizes.end() if sizes else 0, form == "coordinate"
    head, body = content[:start], content[start:].translate(bytes.maketrans(b"dD", b"ee"))
    parts = [rb"[0-9]+"] * 2 * is_sparse + [_NUMBER] * {"pattern": 0, "complex": 2}.get(field, 1)
    if bad := re.search(rb"(?m)^(?![ \t]*(?:%s[ \t]*)?$).+" % rb"[ \t]+".join(parts), body):
        line = content.count(b"\n", 0, start + bad.start()) + 1
        fault = f"line {line} holds {bad[0][:40].decode(errors='replace')!r}, where it needs"
        raise ValueError(f"{fault} {len(parts)} numbers with a decimal point; save it again")
    if re.search(rb"[.eEnN]", body):
        head = re.sub(rb"(?i)(unsigned-)?integer", b"real", head, count=1)
    shape, whole = (rows, columns), head + body.replace(b"+", b"")  # SciPy refuses a plus sign
    matrix = Stored(shape, NUMBERS, lambda: mmread(io.BytesIO(whole), spmatrix=True), is_sparse)
    return {"matrix": matrix}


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
    matrix = read(limits.unpacked(files[0]))["matrix"]
    cells, genes = (
        [line.split("\t") for line in decode(limits.unpacked(path)).strip().split("\n")]
        for path in files[1:]
    )
    if matrix.shape != (len(genes), len(cells)):
        sizes = f"{dimensions(matrix.shape)}, for {len(genes)} genes and {len(cells)} barcodes"
        raise ValueError(f"its matrix is {sizes}; pass the matrix itself, with --samples")
    found = {"matrix": matrix.turned()._replace(by_rows=True, ids="barcodes", features="genes")}
    for name, rows in (("barcodes", cells), ("genes", genes)):
        found[name] = Stored((len(rows),), TEXT, np.array([row[0] for row in rows]).copy)
    return only_genes(found, "matrix", np.array([[*row, "", ""][2] for row in genes]))
