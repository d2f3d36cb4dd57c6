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

from experiments.benchmarks.measure import Figure, once, speedup
from experiments.benchmarks.motions import numpy_seconds
from experiments.context import Context

# Scripts as a user would write them. Each prints the seconds that it spent after its imports.
_START = "import sys, time, numpy as np\n{imports}\n{data}\nstart = time.perf_counter()\n"
_END = "\nprint(time.perf_counter() - start)"
_CACHE = "if len(sys.argv) > 2: jaxclar.enable_cache()"
_LOOP = _START.format(
    imports=f"import pickle, jaxclar\n{_CACHE}",
    data="problems = pickle.load(open(sys.argv[1], 'rb'))",
)
_FIT = _START.format(
    imports=f"import jaxclar\nfrom jaxclar import CLAR\n{_CACHE}", data="X = np.load(sys.argv[1])"
)
_PEER = _START.format(
    imports="from sklearn.cluster import SpectralClustering", data="X = np.load(sys.argv[1])"
)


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


def _script(text: str, data: Path, cache: Path | None = None) -> tuple[float, float]:
    """The seconds of the whole process, and of the part after its imports."""
    whole, printed = _process(cache, "-c", text + _END, data, *["cached"] * (cache is not None))
    return whole, float(printed)


def _loops(context: Context, folder: Path) -> Iterator[Figure]:
    data, slow = folder / "problems", numpy_seconds(context)[0]
    data.write_bytes(pickle.dumps([(motion.X, motion.k) for motion in context.motions()]))
    for name, lam, cache in (
        ("lam=67", 67.0, None),
        ("lam='auto'", "auto", None),
        ("lam=67, cached", 67.0, folder / "loop"),
    ):
        text = _LOOP + f"for X, k in problems: jaxclar.cluster(X, k, lam={lam!r})"
        if cache:
            _script(text, data, cache)
        whole = statistics.median(_script(text, data, cache)[0] for _ in range(3))
        yield speedup(f"a plain loop over Hopkins, {name}, whole process", slow, whole)


def planted(samples: int, features: int) -> np.ndarray:
    """Rows near five subspaces."""
    rng = np.random.default_rng(0)
    X = np.vstack(
        [rng.normal(size=(samples // 5, 4)) @ rng.normal(size=(4, features)) for _ in range(5)]
    )
    return X + 0.3 * rng.normal(size=X.shape)


def _first_fit(folder: Path) -> Iterator[Figure]:
    data, other, fit = folder / "X.npy", folder / "other.npy", _FIT + "CLAR(5).fit(X)"
    np.save(data, planted(300, 300))
    np.save(other, planted(310, 290))
    _script(fit, other, folder / "fit")
    peer = _PEER + "SpectralClustering(5, affinity='nearest_neighbors').fit(X)"
    rounds = [
        [_script(peer, data), _script(fit, data), _script(fit, data, folder / "fit")]
        for _ in range(5)
    ]
    (theirs, _), *ours = np.median(rounds, axis=0)
    for name, (whole, part) in zip(("no cache", "cached"), ours, strict=True):
        detail = (
            f"{part:.3g} s / {theirs:.3g} s; our whole process {whole:.3g} s, {whole / theirs:.2g}x"
        )
        yield Figure(
            f"the first fit over scikit-learn's process, {name}", part / theirs, "x", detail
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


def waiting(context: Context) -> Iterator[Figure]:
    """Each figure is a median over new processes, with JAX's own settings."""
    with tempfile.TemporaryDirectory() as folder:
        yield from _first_fit(Path(folder))
        yield from _commands(Path(folder))
        yield from _loops(context, Path(folder))
