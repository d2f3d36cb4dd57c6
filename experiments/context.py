"""What every part of the experiments is given: its folders and its size."""

import dataclasses
import json
import zlib
from pathlib import Path
from typing import Any

import jax
import pandas as pd

import jaxclar
from experiments import runtime
from experiments.data import hopkins, suite, yale
from experiments.paper import METHODS


@dataclasses.dataclass(frozen=True)
class Context:
    """The command line's choices."""

    data: Path
    out: Path
    quick: bool = False
    methods: tuple[str, ...] = METHODS
    all_trials: bool = False
    sets: tuple[str, ...] = ()
    parts: tuple[str, ...] = ()
    release: Path | None = None  # a checkout of an earlier one, to compare with
    precision: str | None = None  # in place of each protocol's own

    @property
    def hardware(self) -> str:
        """What the run is on, in words."""
        return runtime.hardware()

    def suite_names(self) -> tuple[str, ...]:
        """The sets of the suite that were asked for."""
        return self.sets or (suite.QUICK if self.quick else tuple(suite.SETS))

    def motions(self) -> list[hopkins.Motion]:
        """Hopkins 155, or for a quick run every eighth of its smaller sequences."""
        motions = hopkins.load_hopkins(self.data)
        if self.quick:
            return [one for one in motions if one.X.shape[1] <= 256 and len(one.X) <= 64][1::8]
        return motions

    def faces(self) -> yale.Faces:
        """Extended Yale B, or for a quick run every fourth image of each subject."""
        faces = yale.load_faces(self.data)
        return [subject[:, ::4] for subject in faces] if self.quick else faces

    def trials(self, size: int, most: int | None = None) -> list[yale.Subjects]:
        """The trials with this many subjects, or a seeded sample of them."""
        return yale.trials(size, 1 if self.quick else most)

    def progress_folder(self, name: str, settings: Any) -> Path:
        """Return where a sweep is saved. Another version or other settings start anew."""
        tag = zlib.crc32(json.dumps([jaxclar.__version__, settings], sort_keys=True).encode())
        return self.out / ".progress" / f"{name}-{tag:08x}"

    def sweep(self, name: str | None, problems: Any, k: Any, **settings: Any) -> pd.DataFrame:
        """`jaxclar.sweep` with errors in percent. With a name it is saved, and so resumes."""
        numbers = {key: value for key, value in settings.items() if isinstance(value, float)}
        path = None if name is None else self.progress_folder(name, [numbers, self.precision])
        table = pd.DataFrame(jaxclar.sweep(problems, k, path=path, progress=True, **settings))
        failures = table[table["error"].isna()]
        if len(failures):
            first = failures.iloc[0]
            raise RuntimeError(f"{first['problem']} failed: {first['message']}")
        return table.assign(error=100 * table["error"]).drop(columns=["labels", "message"])

    def write_text(self, name: str, text: str) -> None:
        """Save a file, whole or not at all. Of several processes, only the first writes."""
        if jax.process_index() == 0:
            self.out.mkdir(parents=True, exist_ok=True)
            draft = self.out / f".{name}.tmp"
            draft.write_text(text, "utf-8")
            draft.replace(self.out / name)

    def write(self, name: str, table: pd.DataFrame, show: bool = True) -> None:
        """Save a table as NAME.csv."""
        self.write_text(f"{name}.csv", table.to_csv(index=False, float_format="%.6g"))
        if show and jax.process_index() == 0:
            print(f"\n{name}.csv\n{table.to_string(index=False, float_format='{:.4g}'.format)}")

    def update(self, name: str, rows: pd.DataFrame, by: str = "method") -> pd.DataFrame:
        """Save rows into NAME.csv, keeping the rows that it holds for other values of `by`."""
        path = self.out / f"{name}.csv"
        if path.exists():
            old = pd.read_csv(path, dtype={"group": str, "problem": str})
            rows = pd.concat([old[~old[by].isin(rows[by])], rows], ignore_index=True)
        self.write(name, rows, show=False)
        return rows
