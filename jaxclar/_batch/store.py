"""A sweep on disk: a folder with a manifest, and one file a chunk. See docs/sweeps.md."""

import itertools
import json
import uuid
import warnings
import zipfile
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jaxclar._batch.fingerprint import UNKNOWN
from jaxclar._batch.job import Record
from jaxclar._batch.manifest import digest, environment
from jaxclar._runtime.atomic import atomic_write
from jaxclar._status import Status
from jaxclar._version import __version__

FORMAT, VERSION = "jaxclar-sweep", 2
_MANIFEST, _LOCK = "manifest.json", ".lock"
_SCALARS = tuple(name for name in Record._fields if name != "labels")
_SINCE_FORMAT_2 = "nmi", "ari", "seconds", "compile_seconds"

SCORES = "error", "nmi", "ari"
Scored = tuple[Record, tuple[float, ...]]  # a record and its scores against the truth


def read_manifest(folder: Path) -> dict[str, Any]:
    """Return the manifest of a sweep that this version can read."""
    path = folder / _MANIFEST
    if not path.is_file():
        raise FileNotFoundError(f"{folder} holds no sweep: it has no {_MANIFEST}")
    try:
        manifest: dict[str, Any] = json.loads(path.read_bytes())
        known = manifest["format"] == FORMAT
        version = int(manifest["version"])
        _ = manifest["sweep"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is not the manifest of a sweep: {error!r}") from None
    if not known or version > VERSION:
        raise ValueError(
            f"{path} has the format {manifest['format']} {version}, and this jaxclar reads "
            f"{FORMAT} up to {VERSION}; upgrade jaxclar"
        )
    return manifest


def _read_chunk(path: Path, sweep: str) -> list[Scored]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as chunk:
            owner, absent = str(chunk["sweep"]), np.full(len(chunk["error"]), np.nan)
            stored = dict.fromkeys(_SINCE_FORMAT_2, absent) | dict(chunk)
            columns = {name: stored[name].tolist() for name in (*_SCALARS, *SCORES)}
            columns["labels"] = np.split(chunk["labels"], np.cumsum(chunk["sizes"])[:-1])
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged ({error}); delete it to compute it again") from None
    if owner != sweep:
        raise ValueError(f"{path} belongs to another sweep; move it out of the folder")
    records = map(Record, *(columns[name] for name in Record._fields))
    return list(zip(records, zip(*(columns[name] for name in SCORES), strict=True), strict=True))


def read_results(folder: Path, facts: Any) -> list[Scored]:
    """Return every saved result of the sweep with these facts."""
    sweep = digest(facts)
    chunks = [_read_chunk(path, sweep) for path in sorted(folder.glob("chunk-*.npz"))]
    # A run that raised is tried again, so a later success must replace it.
    results = sorted(itertools.chain(*chunks), key=lambda scored: scored[0].status != Status.RAISED)
    return list({scored[0][:3]: scored for scored in results}.values())


def _doubt(manifest: dict[str, Any], code: str | None) -> str | None:
    """Return why the saved results may not be those of this code, if they may not."""
    if (version := manifest["versions"]["jaxclar"]) != __version__:
        return f"was begun with jaxclar {version}, whose results may differ"
    if manifest["sweep"]["code"] != code:
        return "holds a sweep with other code"
    if code == UNKNOWN:
        return "holds a sweep whose functions use an object that cannot be compared"
    return None


class Store:
    """The one writer of a folder."""

    def __init__(self, folder: Path, facts: Any, force: bool) -> None:
        self.folder, self.facts, self.force = folder, facts, force
        self.lock = filelock.FileLock(folder / _LOCK)

    def open(self) -> list[Scored]:
        """Take the folder, and return what it already holds."""
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            self.lock.acquire(blocking=False)
        except filelock.Timeout:
            raise RuntimeError(
                f"another sweep is writing to {self.folder}; wait for it, or choose another path"
            ) from None
        if (self.folder / _MANIFEST).exists():
            self._check(read_manifest(self.folder))
        else:
            manifest = {"format": FORMAT, "version": VERSION, **environment(), "sweep": self.facts}
            if any(self.folder.glob("chunk-*.npz")):
                read_results(self.folder, self.facts)  # refuses the chunks of another sweep
            with atomic_write(self.folder / _MANIFEST) as file:
                file.write(json.dumps(manifest, indent=1).encode())
        for draft in self.folder.glob(".chunk-*.tmp"):
            draft.unlink()
        return read_results(self.folder, self.facts)

    def _check(self, manifest: dict[str, Any]) -> None:
        """Refuse to add to results that this call might not have given."""
        saved = manifest["sweep"]
        compared = self.facts.keys() - {"code", "parameters"}  # The grid implies the parameters.
        if differing := sorted(name for name in compared if saved.get(name) != self.facts[name]):
            raise ValueError(
                f"{self.folder} holds a sweep with other {' and '.join(differing)}; "
                "choose another path, or delete that folder"
            )
        if not self.force and (doubt := _doubt(manifest, self.facts["code"])):
            remedy = "choose another path, or pass force_resume=True; load_sweep reads it as it is"
            raise ValueError(f"{self.folder} {doubt}; {remedy}")
        self.facts = saved  # whose digest its chunks carry
        for name in ("versions", "device"):
            if manifest[name] != environment()[name]:
                change = f"was begun with {manifest[name]} and goes on with {environment()[name]}"
                warnings.warn(f"{self.folder} {change}; each chunk records its own", stacklevel=5)

    def add(self, results: list[Scored]) -> None:
        """Save one chunk."""
        records, scores = zip(*results, strict=True)
        columns: dict[str, Any] = {n: [getattr(r, n) for r in records] for n in _SCALARS}
        columns |= dict(zip(SCORES, np.transpose(scores), strict=True))
        with atomic_write(self.folder / f"chunk-{uuid.uuid4().hex}.npz") as file:
            np.savez_compressed(
                file,
                sweep=digest(self.facts),
                environment=json.dumps(environment()),
                labels=np.concatenate([record.labels for record in records]),
                sizes=[len(record.labels) for record in records],
                **columns,
            )

    def close(self) -> None:
        """Let another writer take the folder."""
        self.lock.release()
