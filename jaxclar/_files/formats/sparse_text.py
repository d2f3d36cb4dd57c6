"""Sparse matrices as text: MatrixMarket, which SciPy reads, and libsvm, which scikit-learn does."""

import io

from jaxclar._files import limits
from jaxclar._files.stored import NUMBERS, Contents, Stored


def _as_lines(content: bytes) -> bytes:
    """With no byte-order mark, and the ends of lines that both libraries know."""
    content = content.removeprefix(b"\xef\xbb\xbf").strip()
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") + b"\n"


def list_matrixmarket(content: bytes) -> Contents:
    """The one matrix."""
    from scipy.io import mminfo, mmread

    content = _as_lines(content)
    if b"\0" in content:  # which ends the process inside SciPy's parser
        raise ValueError("it holds a NUL byte, so it is damaged; save it again")
    rows, columns, entries, form, _, _ = mminfo(io.BytesIO(content))
    if entries > len(content):
        raise ValueError(f"its header promises {entries:,} entries, but it is cut short")
    limits.require_room("reading it", values=entries)
    is_sparse = form == "coordinate"
    matrix = Stored(
        (rows, columns), NUMBERS, lambda: mmread(io.BytesIO(content), spmatrix=True), is_sparse
    )
    return {"matrix": matrix}


def list_libsvm(content: bytes) -> Contents:
    """The samples, and the labels that begin their lines unless all are the same."""
    from sklearn.datasets import load_svmlight_file

    limits.require_room("reading it", values=content.count(b":"))
    try:
        X, labels = load_svmlight_file(io.BytesIO(_as_lines(content)))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"it is libsvm, but not with one label a line ({error})") from None
    found = {"X": Stored(X.shape, NUMBERS, lambda: X, is_sparse=True, by_rows=True)}
    if labels.min() < labels.max():
        found["labels"] = Stored(labels.shape, NUMBERS, lambda: labels)
    return found
