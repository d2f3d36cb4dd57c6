"""The recall of the two approximate searches, against the exact ones. It imports private names."""

import numpy as np
import pandas as pd

import jaxclar
from experiments.context import Context
from experiments.data import suite, yale
from experiments.data.synthetic import subspaces
from jaxclar._graph import cells, neighbours, out_of_sample
from jaxclar._graph.affinity import factor_rows


def _recalls(X: np.ndarray, k: int) -> dict[str, float]:
    """The neighbours are those of the reported graph. For the vote, a random half is new."""
    found = jaxclar.cluster(X, k)
    rows, labels = factor_rows(found._fitted.representation.K), np.asarray(found.labels)
    exact, approximate = (
        neighbours.nearest(rows, False, approximate=one).samples.T[:16] for one in (False, True)
    )
    old, new = np.array_split(np.random.default_rng(0).permutation(len(rows)), 2)
    voters, ballots = rows[old], np.eye(k, dtype=rows.dtype)[labels[old]]
    votes = [
        out_of_sample.vote(rows[new], voters, ballots, one).labels
        for one in (None, cells.make_cells(voters))
    ]
    shared = (exact[:, None] == approximate[None]).any(axis=1).mean()
    return {"neighbours": 100 * shared, "votes": 100 * float(np.mean(votes[0] == votes[1]))}


def recall(context: Context) -> None:
    """In percent: of the 16 nearest neighbours, and of the labels that the exact vote gives."""
    n = 2000 if context.quick else 30_000
    cases = {
        "clean subspaces": (subspaces([n // 10] * 10)[0], 10),
        "relit faces": (yale.relit(context.faces(), n)[0].T, 38),
    }
    for name in () if context.quick else ("mnist_test", "news20"):
        cases[name] = (
            suite.load(context.data, name).X.T.astype(np.float32),
            suite.SETS[name].size[2],
        )
    rows = [
        {"data": name, "samples": X.shape[1]} | _recalls(X, k) for name, (X, k) in cases.items()
    ]
    context.write("recall", pd.DataFrame(rows))
