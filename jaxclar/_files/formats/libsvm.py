"""libsvm, which scikit-learn reads."""

import io
import re

from sklearn.datasets import load_svmlight_file

from jaxclar._files.source import Source
from jaxclar._files.stored import Contents, in_memory


def read(source: Source) -> Contents:
    """Return the samples, and the labels that begin their lines unless all are the same."""
    text = re.sub(r"\A\s*[0-9]+([ \t]+[0-9]+)+[ \t]*\n", "", source.text())  # its counts
    try:
        X, labels = load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
    except (ValueError, OverflowError) as error:
        need = "its indices in rising order" if "sorted" in str(error) else "one label a line"
        raise ValueError(f"it is libsvm, but not with {need} ({error})") from None
    first = int(X.nnz > 0 and X.indices.min() > 0)
    X = type(X)((X.data, X.indices - first, X.indptr), (X.shape[0], X.shape[1] - first))
    found = {"X": in_memory(X)._replace(by_rows=True, first_index=first)}
    return found | ({"labels": in_memory(labels)} if labels.min() < labels.max() else {})
