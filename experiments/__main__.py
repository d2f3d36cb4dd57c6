"""python -m experiments: regenerate the paper, and measure speed."""

import argparse
import pkgutil
import sys
from pathlib import Path

from experiments import runtime
from experiments.context import Context
from experiments.data.location import DataError, data_folder
from experiments.data.suite import SETS
from experiments.paper import METHODS

# Each part's function, imported when it runs, and its line of help.
PARTS = {
    "table2": ("studies.tables:table2", "Table II: Hopkins 155"),
    "spread": ("studies.tables:spread", "Table II for five keys and both precisions"),
    "table1": ("studies.tables:table1", "Table I: Extended Yale B"),
    "fast": ("studies.tables:fast_setting", "the fast setting against the paper's"),
    "images": ("figures.images:draw_images", "Figures 1 to 3, which show the data sets' images"),
    "figure4": ("studies.sensitivity:figure4", "Figure 4: error against lam"),
    "heatmap": ("studies.sensitivity:heatmap", "error over lam and gamma"),
    "convergence": ("studies.convergence:convergence", "residuals by iteration; random starts"),
    "surrogates": ("studies.surrogates:surrogates", "five rank surrogates, ARM, and a learnt one"),
    "minimum": ("studies.minimum:minimum", "the paper's schedule against the minimum"),
    "models": ("studies.models:compare_models", "the published models beside CLAR"),
    "unlabelled": ("studies.unlabelled:unlabelled", "features trained without labels"),
    "compare": ("studies.compare:compare", "every method on the real sets, untuned"),
    "perspective": ("studies.compare:perspective", "ORK on KT3DMoSeg and Hopkins 155"),
    "learning": ("studies.learning:learning", "fitting lam, and a feature map, with optax"),
    "automatic": ("studies.automatic:automatic", "lam='auto' and k='auto'"),
    "approximation": ("studies.approximation:approximation", "landmarks against the exact route"),
    "suite": ("studies.suite:suite", "the defaults on 38 real sets: peers and trust"),
    "missing": ("studies.missing:missing", "clustering with missing entries"),
}
OTHERS = {
    "all": "every part above",
    "figures": "redraw figures and tables from the saved results, without the data",
    "fetch": "download the data sets",
    "bench": "speed, as ratios to a NumPy baseline",
}


def _methods(text: str) -> tuple[str, ...]:
    chosen = tuple(dict.fromkeys(name.strip().lower() for name in text.split(",")))
    if not set(chosen) <= set(METHODS):
        raise argparse.ArgumentTypeError(f"choose from {','.join(METHODS)}, got {text}")
    return chosen


def _sets(text: str) -> tuple[str, ...]:
    chosen = tuple(dict.fromkeys(text.split(",")))
    if not set(chosen) <= set(SETS):
        raise argparse.ArgumentTypeError(f"choose from {','.join(SETS)}, got {text}")
    return chosen


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, text in ({name: part[1] for name, part in PARTS.items()} | OTHERS).items():
        command = commands.add_parser(name, help=text, description=text)
        command.set_defaults(
            methods=METHODS,
            all_trials=False,
            quick=False,
            data=None,
            out=None,
            sets=(),
            parts=(),
            release=None,
            precision=None,
            coordinator=None,
            processes=None,
            process=None,
        )
        add = command.add_argument
        if name != "figures":
            add("--data", type=Path, help="the data folder; JAXCLAR_DATA or the cache by default")
        if name != "fetch":
            add("--out", type=Path, help="paper_figures by default; for bench, benchmark_results")
            add("--quick", action="store_true", help="a small sample, into quick_figures")
        if name in PARTS or name == "all":
            add(
                "--precision", choices=("float32", "float64"), help="each protocol's own by default"
            )
            add("--coordinator", metavar="HOST:PORT", help="that of process 0; SLURM needs none")
            add("--processes", type=int, help="how many share the sweeps")
            add("--process", type=int, help="the number of this one, from 0")
        if name in ("table1", "table2", "compare", "all"):
            add("--methods", type=_methods, help=f"some of {','.join(METHODS)}; all by default")
        if name in ("table1", "all"):
            add("--all-trials", action="store_true", help="run the baselines on every trial too")
        if name == "suite":
            parts = "known_k", "ridge", "unknown_k", "known_labels", "held_out", "subspaces"
            add("--parts", nargs="+", choices=(*parts, "others", "release"), help="all by default")
        if name in ("suite", "bench"):
            add("--release", type=Path, help="a checkout of an earlier release, to compare with")
        if name in ("suite", "bench", "compare"):
            add("--sets", type=_sets, help="some of the sets, such as yale,usps; all by default")
        if name == "fetch":
            add("--only", help="some folders, such as Hopkins155,Suite or yale,usps")
        if name == "bench":
            add(
                "--only",
                help="some sections, such as waiting,faces; a wrong name lists them",
            )
    return parser


def _call(target: str, *arguments: object) -> None:
    pkgutil.resolve_name(f"experiments.{target}")(*arguments)


def main(argv: list[str] | None = None) -> int:
    """Run one command."""
    options = _parser().parse_args(argv)
    usual = "benchmark_results" if options.command == "bench" else "paper_figures"
    out = options.out or Path("quick_figures" if options.quick else usual)
    data, command = data_folder(options.data), options.command
    context = Context(
        data,
        out,
        options.quick,
        options.methods,
        options.all_trials,
        options.sets,
        tuple(options.parts),
        options.release,
        options.precision,
    )
    runtime.configure()
    try:
        runtime.join(options.coordinator, options.processes, options.process)
        if command == "fetch":
            _call(
                "data.fetch:fetch",
                data,
                None,
                None,
                options.only.split(",") if options.only else (),
            )
        elif command == "figures":
            _call("figures.curves:redraw", out)
        elif command == "bench":
            _call("benchmarks.report:bench", context, options.only)
        else:
            if command == "all":  # fail now, not an hour in
                context.motions()
                context.faces()
            for name in PARTS if command == "all" else [command]:
                _call(PARTS[name][0], context)
    except (DataError, ValueError, RuntimeError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
