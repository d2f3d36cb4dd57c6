"""The wait from a new process to labels."""

import os
import pickle
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.measure import Figure, once, speedup
from experiments.benchmarks.motions import numpy_seconds
from experiments.context import Context
from experiments.data import suite

# Scripts as a user would write them. Each prints the seconds that it spent after its imports.
_START = "import sys, time, numpy as np\n{imports}\n{data}\nstart = time.perf_counter()\n"
_END = "\nprint(time.perf_counter() - start)"
_DATA = "data = pickle.load(open(sys.argv[1], 'rb'))"
_OURS = _START.format(imports="import pickle, jax, jaxclar\nfrom jaxclar import CLAR", data=_DATA)
_LOOP = _START.format(imports="import pickle, jaxclar", data=_DATA)
_PEER = _START.format(
    imports="import pickle\nfrom sklearn.cluster import SpectralClustering", data=_DATA
)
_PEER += "SpectralClustering(data[1], affinity='nearest_neighbors').fit(data[0])"
_FITS = {
    "the first fit": "CLAR(data[1]).fit(data[0])",
    "the same with k='auto'": "CLAR('auto').fit(data[0])",
}
_ON_YALE = {
    "the first call of jax.jit": "f = jax.jit(lambda X: jaxclar.cluster(X, data[1]).labels)\n"
    "f(data[0].T).block_until_ready()",
    "the first predict and transform": "model = CLAR(data[1]).fit(data[0])\n"
    "start = time.perf_counter()\nmodel.predict(data[0][:50]), model.transform(data[0][:50])",
}
_FROM_A_FILE = {
    "the function": "import sys, jaxclar; jaxclar.cluster(jaxclar.read(sys.argv[1]).X.T, 5)",
    "the estimator": "import sys, jaxclar; jaxclar.CLAR(5).fit(jaxclar.read(sys.argv[1]).X)",
    "scikit-learn": "import sys, pandas; from sklearn.cluster import SpectralClustering as S\n"
    "S(5, affinity='nearest_neighbors').fit(pandas.read_csv(sys.argv[1], header=None))",
}
_MOST_SAMPLES = 3000


def _process(cache: Path | None, *arguments: object) -> tuple[float, str]:
    """The seconds from start to exit, and the output."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment["PYTHONPATH"] = str(Path(__file__).parents[2])
    environment |= {} if cache is None else {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    command = [sys.executable, *map(str, arguments)]
    return once(
        lambda: (
            subprocess.run(
                command, env=environment, capture_output=True, check=True, text=True
            ).stdout
        )
    )


def _script(text: str, data: Path) -> tuple[float, float]:
    """The seconds of the whole process, and of the part after its imports."""
    whole, printed = _process(None, "-c", text + _END, data)
    return whole, float(printed)


def first_call(what: str, text: str, data: tuple[np.ndarray, int]) -> Figure:
    """The time of a script after our imports, over that of a whole process of scikit-learn."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "set")).write_bytes(pickle.dumps(data))
        rounds = [(_script(_OURS + text, path)[1], _script(_PEER, path)[0]) for _ in range(3)]
    ours, theirs = np.median(rounds, axis=0)
    return Figure(
        f"{what}, over scikit-learn's process", ours / theirs, "x", f"{ours:.3g} s / {theirs:.3g} s"
    )


def _loops(context: Context, folder: Path) -> Iterator[Figure]:
    data, slow = folder / "problems", numpy_seconds(context)[0]
    data.write_bytes(pickle.dumps([(motion.X, motion.k) for motion in context.motions()]))
    for lam in (67.0, "auto"):
        text = _LOOP + f"for X, k in data: jaxclar.cluster(X, k, lam={lam!r})"
        whole = statistics.median(_script(text, data)[0] for _ in range(3))
        yield speedup(f"a plain loop over Hopkins, lam={lam!r}, whole process", slow, whole)


def planted(samples: int, features: int) -> np.ndarray:
    """Rows near five subspaces."""
    rng = np.random.default_rng(0)
    X = np.vstack(
        [rng.normal(size=(samples // 5, 4)) @ rng.normal(size=(4, features)) for _ in range(5)]
    )
    return X + 0.3 * rng.normal(size=X.shape)


def _first_fits(context: Context, folder: Path) -> Iterator[Figure]:
    """The time after our imports, over that of a whole process of scikit-learn."""
    data, rows = folder / "set", []
    for name in context.suite_names():
        samples, _, k = suite.SETS[name].size
        if samples > _MOST_SAMPLES:
            continue
        data.write_bytes(pickle.dumps((suite.load(context.data, name).X, k)))
        seconds = {what: _script(_OURS + text, data)[1] for what, text in _FITS.items()}
        rows.append({"set": name, "scikit-learn's process": _script(_PEER, data)[0]} | seconds)
        for what, text in _ON_YALE.items() if name == "yale" else ():
            yield first_call(f"{what} on yale", text, pickle.loads(data.read_bytes()))
    table = pd.DataFrame(rows)
    context.write("first_fits", table, show=False)
    for what in _FITS:
        ratios = table[what] / table["scikit-learn's process"]
        detail = (
            f"geometric mean of {len(ratios)} sets; from {ratios.min():.2g} to {ratios.max():.2g}"
        )
        yield Figure(
            f"{what}, over scikit-learn's process",
            float(np.exp(np.log(ratios).mean())),
            "x",
            detail,
        )


def _commands(folder: Path) -> Iterator[Figure]:
    np.savetxt(folder / "X.csv", planted(150, 20), delimiter=",")
    for name, arguments in (("cluster", [folder / "X.csv", "-k", 5]), ("demo", [])):
        rounds = [
            [
                _process(folder / f"{name}{i}", "-m", "jaxclar", name, *arguments)[0]
                for _ in range(2)
            ]
            for i in range(3)
        ]
        first, second = np.median(rounds, axis=0)
        yield Figure(f"jaxclar {name}, start to exit", first, "s", f"{second:.2g} s with its cache")


def _from_a_file(X: np.ndarray, folder: Path) -> Iterator[Figure]:
    """A whole process from a CSV file to labels, by each interface and by scikit-learn."""
    np.savetxt(path := folder / "X.csv", X, "%.5g", ",")
    scripts = {name: ["-c", text, path] for name, text in _FROM_A_FILE.items()}
    scripts["the command"] = ["-m", "jaxclar", "cluster", path, "-k", 5]
    rounds = []
    for i in range(3):
        caches = {"the command": folder / f"{len(X)}-{i}"}  # which is empty, as on a first run
        rounds.append({name: _process(caches.get(name), *one)[0] for name, one in scripts.items()})
    seconds = pd.DataFrame(rounds).median()
    theirs = seconds.pop("scikit-learn")
    for name, ours in seconds.items():
        measure = f"a CSV of {len(X):,} x {X.shape[1]:,} by {name}, over scikit-learn"
        yield Figure(measure, ours / theirs, "x", f"{ours:.3g} s / {theirs:.3g} s")


def interfaces(context: Context) -> Iterator[Figure]:
    """The function, the estimator and the command, on a small, a long and a wide file."""
    shapes = [(150, 20)] if context.quick else [(150, 20), (10_000, 200), (2000, 5000)]
    with tempfile.TemporaryDirectory() as folder:
        for shape in shapes:
            yield from _from_a_file(planted(*shape), Path(folder))


def waiting(context: Context) -> Iterator[Figure]:
    """Each figure comes from new processes, with JAX's own settings and no cache."""
    with tempfile.TemporaryDirectory() as folder:
        yield from _first_fits(context, Path(folder))
        yield from _commands(Path(folder))
        yield from _loops(context, Path(folder))
