"""The defaults on 22 real sets, beside scikit-learn. Each set has processes of its own."""

import functools
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxclar
from experiments.benchmarks.measure import in_new_process, once
from experiments.context import Context
from experiments.data import suite as sets


def _repeats(seconds: float) -> int:
    return 3 if seconds < 8 else 1


def ours(data: str, name: str) -> dict[str, Any]:
    """The first fit of a process with no cache, and the median of later ones."""
    found, model = sets.load(Path(data), name), jaxclar.CLAR(sets.SETS[name].size[2])
    cold = once(lambda: model.fit(found.X))[0]
    later = [once(lambda: model.fit(found.X))[0] for _ in range(_repeats(cold))]
    error = 100 * jaxclar.clustering_error(found.truth, model.labels_)
    times = {"cold_seconds": cold, "seconds": float(np.median(later))}
    return {"error": error, "route": model.route_, **times}


def peers(data: str, name: str) -> dict[str, Any]:
    """scikit-learn's spectral clustering with 10 neighbours, and its k-means, on unit rows."""
    from sklearn.cluster import KMeans, SpectralClustering
    from sklearn.preprocessing import normalize

    found, k = sets.load(Path(data), name), sets.SETS[name].size[2]
    row: dict[str, Any] = {}
    X = normalize(found.X)
    models = {
        "spectral": SpectralClustering(k, affinity="nearest_neighbors", random_state=0),
        "kmeans": KMeans(k, random_state=0),
    }
    warnings.filterwarnings("ignore", "Graph is not fully connected")
    for title, model in models.items():
        seconds, labels = once(functools.partial(model.fit_predict, X))
        if _repeats(seconds) > 1:
            seconds = float(np.median([once(functools.partial(model.fit, X))[0] for _ in range(3)]))
        error = 100 * jaxclar.clustering_error(found.truth, labels)
        row |= {f"{title}_error": error, f"{title}_seconds": seconds}
    return row


def suite(context: Context) -> None:
    """Each set is saved as it ends, so the same command resumes."""
    progress, rows = context.out / ".progress" / f"suite-{jaxclar.__version__}", []
    progress.mkdir(parents=True, exist_ok=True)
    for name in context.suite_names():
        path, entry = progress / f"{name}.json", sets.SETS[name]
        if not path.exists():
            sets.load(context.data, name)  # so that missing data are reported here
            row, peak = in_new_process(ours, str(context.data), name, devices=1, cache=False)
            row |= {"peak_gb": peak} | in_new_process(peers, str(context.data), name)[0]
            path.with_suffix(".tmp").write_text(json.dumps(row))
            path.with_suffix(".tmp").replace(path)
        size = dict(zip(("samples", "features", "k"), entry.size, strict=True))
        rows.append({"set": name, "kind": entry.kind, **size, **json.loads(path.read_text())})
        print("{set}: {error:.1f} % in {seconds:.2f} s".format(**rows[-1]), flush=True)
    table = pd.DataFrame(rows).assign(time_ratio=lambda t: t["seconds"] / t["spectral_seconds"])
    context.update("suite", table, by="set")
    errors, ratios = table.filter(like="error").mean(), table["time_ratio"]
    print(f"\nmean over {len(table)} sets, %:\n{errors.round(2).to_string()}")
    typical = np.exp(np.log(ratios).mean())
    print(
        f"time over spectral clustering's: geometric mean {typical:.2f}, worst {ratios.max():.1f}"
    )
