"""The folder of 10x Genomics: a matrix of genes by cells, and a file of names for each axis."""

import numpy as np

from jaxclar._files.dataset import dimensions
from jaxclar._files.formats import matrixmarket
from jaxclar._files.kinds import tenx_files
from jaxclar._files.source import Source
from jaxclar._files.stored import Contents, in_memory, only_genes


def read(source: Source) -> Contents:
    """Return the counts, with cells as rows."""
    counts, *names = map(Source, tenx_files(source.path))
    matrix = matrixmarket.read(counts)["matrix"]
    cells, genes = ([line.split("\t") for line in one.text().strip().split("\n")] for one in names)
    if matrix.shape != (len(genes), len(cells)):
        sizes = f"{dimensions(matrix.shape)}, for {len(genes)} genes and {len(cells)} barcodes"
        raise ValueError(f"its matrix is {sizes}; pass the matrix itself, with --samples")
    ids, features = (in_memory(np.array([row[0] for row in rows])) for rows in (cells, genes))
    matrix = matrix.turned()._replace(by_rows=True, ids=ids, features=features)
    return only_genes("matrix", matrix, np.array([[*row, "", ""][2] for row in genes]))
