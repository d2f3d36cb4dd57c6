"""Both tables in Markdown and LaTeX, from their CSV files."""

from pathlib import Path

import jax
import pandas as pd

from experiments.paper import METHODS
from jaxclar import Summary

_CAPTIONS = {
    "table1": ("Clustering error (%) on Extended Yale B", "subjects"),
    "table2": ("Segmentation error (%) on Hopkins 155", "motions"),
}
_NOTE = "Each cell gives our figure, then the paper's in brackets."
_TIME_NOTE = " Our times are compiled, in a batch on {}; the paper's are from a laptop of 2011."


def _rows(out: Path, name: str) -> list[list[str]]:
    table = pd.read_csv(out / f"{name}.csv", dtype={"group": str})
    methods = [method for method in METHODS if method in set(table["method"])]
    rows = [["", *(method.upper() for method in methods)]]
    for group, part in table.groupby("group", sort=False):
        title = "All" if group == "all" else f"{group} {_CAPTIONS[name][1]}"
        cells = [part.set_index("method").loc[method] for method in methods]
        for figure in ("mean", "median"):
            pairs = (f"{cell[figure]:.2f} ({cell[f'paper_{figure}']:.2f})" for cell in cells)
            rows.append([f"{title}, {figure}", *pairs])
        rows.append([f"{title}, trials", *(str(cell["trials"]) for cell in cells)])
    if name == "table2":
        times = pd.read_csv(out / "table2_time.csv", index_col="method").loc[methods]
        both = times[["seconds", "paper_seconds"]].to_numpy()
        rows.append(["Seconds a sequence", *(f"{a:.3f} ({b:.2f})" for a, b in both)])
    return rows


def typeset(out: Path) -> None:
    """Write NAME.md and NAME.tex for each table whose CSV file is in the folder."""
    for name, (title, _) in _CAPTIONS.items():
        if jax.process_index() == 0 and (out / f"{name}.csv").exists():
            caption = f"{title}. {_NOTE}"
            if name == "table2":
                machines = pd.read_csv(out / "table2_time.csv")["hardware"].dropna().unique()
                caption += _TIME_NOTE.format(" or ".join(machines))
            table = Summary(caption, _rows(out, name))
            (out / f"{name}.md").write_text(f"{table}\n")
            (out / f"{name}.tex").write_text(table.to_latex())
