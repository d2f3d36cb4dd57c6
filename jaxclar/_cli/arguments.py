"""The command's options."""

import argparse
import ast
import re
from pathlib import Path
from typing import Any, NoReturn

from jaxclar._version import __version__

_METHODS = ("clar", "lrr", "ssc", "lrsc", "lsa", "lsr", "omp", "ensc", "tsc", "ork")
_LAYOUTS = ("rows", "columns", "pixels")
_MANY: dict[str, Any] = dict(action="append", default=[])


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxclar: {message}; see `{self.prog} --help`\n")


def _or_auto(kind: type) -> Any:
    def convert(text: str) -> Any:
        return text if text == "auto" else kind(text)

    convert.__name__ = f"{kind.__name__} or 'auto'"
    return convert


def _or_none(text: str) -> str | None:
    return None if text.lower() == "none" else text


def _seed(text: str) -> int:
    if not re.fullmatch(r"-?[0-9]+", text) or not -(2**63) <= int(text) < 2**63:
        raise argparse.ArgumentTypeError(f"expected an integer of at most 63 bits, got {text}")
    return int(text)


def _size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([1-9][0-9]*)x([1-9][0-9]*)", text)
    if not match:
        raise argparse.ArgumentTypeError(f"expected WIDTHxHEIGHT, such as 42x48, got {text}")
    return int(match[1]), int(match[2])


def _delimiter(text: str) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(character) != 1:
        raise argparse.ArgumentTypeError(f"expected one character, tab or space, got {text}")
    return character


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, got {text}")
    try:
        return name, ast.literal_eval({"true": "True", "false": "False"}.get(value, value))
    except (ValueError, SyntaxError):
        return name, value


def _add_input(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file",
        type=Path,
        help="a table (text, xlsx, Parquet, ARFF), arrays (.npy, .npz, .mat, HDF5, .h5ad, IDX), "
        "a sparse matrix (MatrixMarket, libsvm), or a folder of images or of 10x Genomics",
    )
    add = command.add_argument_group(
        "input (a COLUMN is a name, or a position from 1)"
    ).add_argument
    add("--samples", choices=_LAYOUTS, help="rows, unless labels say otherwise")
    path = "the array, sheet or column of vectors; a path like 'Data.X{1}'; or 'A+B' to join"
    add("--array", "--sheet", metavar="NAME", help=path)
    add("--truth", metavar="COLUMN", help="true labels: a column, array, FILE[:COLUMN] or 'folder'")
    add("--id", metavar="COLUMN", help="the samples' ids")
    add("--drop", metavar="COLUMN", help="leave out a column, or images like '*_old.png'", **_MANY)
    add("--keep", metavar="COLUMN", help="use a column that was taken for ids or labels", **_MANY)
    add("--missing", nargs="?", const=True, metavar="MARKER", help="fill blanks, NA and MARKER")
    add("--header", action=argparse.BooleanOptionalAction, help="detected by default")
    add("--delimiter", type=_delimiter, help="a character, tab or space; detected by default")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , ; detected by default")
    add("--encoding", help="such as cp1250; detected by default")
    add("--resize", type=_size, metavar="WxH", help="bring all images to one size")
    add(
        "--all-pixels",
        action="store_true",
        default=None,
        help="cluster a cube's unlabelled pixels too",
    )


def _add_output(command: argparse.ArgumentParser, suffixes: str) -> Any:
    add = command.add_argument_group("output").add_argument
    add("-o", "--output", type=Path, help=f"write the labels: {suffixes}")
    add("--json", action="store_true", help="print one JSON object in place of the labels")
    return add


def _add_cluster(command: argparse.ArgumentParser) -> None:
    command.add_argument("-k", type=_or_auto(int), required=True, help="how many clusters, or auto")
    _add_input(command)

    add = command.add_argument_group("method").add_argument
    add("--method", choices=_METHODS, default="clar")
    add("--norm", help="fro for noise (default), l1 for bad entries, l21 for bad samples, huber(1)")
    ranks = "logdet (default), nuclear, arctan, schatten(0.5), mcp(1), none"
    add("--rank", type=_or_none, default="logdet", help=ranks)
    add("--on-z", action="append", metavar="TERM", help="such as 0.1*l1 or zero_diagonal")
    add("--kernel", choices=("rbf", "precomputed"), help="in place of the inner products")
    add("--lam", type=_or_auto(float), help="the weight of the error; auto by default")
    add("--affine", action="store_true", default=None, help="subspaces need not pass through 0")
    add("--min-k", type=int, help="the least that -k auto may answer; 1 by default")
    add("--max-k", type=int, help="the most that -k auto may answer; no cap by default")
    add("--route", choices=("auto", "exact", "landmarks"), help="landmarks scale, approximately")
    add("--affinity", choices=("angular", "absolute"), help="the paper's, or |Z| + |Z'|")
    add("--exact", action="store_true", default=None, help="the minimum, not the paper's schedule")
    add("--unit", type=float, help="of the data, with --lam; 1 gives the authors' program")
    add("--fast", action="store_true", help="float32 and a looser stop")
    add("--known", metavar="COLUMN", help="labels for some samples; -1 or empty for the rest")
    add("--seed", type=_seed, default=0, help="for k-means and the landmarks")
    add("--set", type=_setting, metavar="NAME=VALUE", help="any other setting", **_MANY)

    add = _add_output(command, ".csv, .tsv, .xlsx, .json, .npy or .png")
    add("--plot", type=Path, help="draw the graph and a map of the samples: .png, .pdf or .svg")
    add("--clean", type=Path, help="write the data without errors: .csv, .tsv, .xlsx or .npy")
    add("--completed", type=Path, help="write the data with their gaps filled, likewise")
    add("--save-model", type=Path, help="save the model for `jaxclar predict`: .npz")


def _add_predict(command: argparse.ArgumentParser) -> None:
    command.add_argument("model", type=Path, help="a file from `jaxclar cluster --save-model`")
    _add_input(command)
    _add_output(command, ".csv, .tsv, .xlsx, .json or .npy")


def parse(argv: list[str] | None) -> argparse.Namespace:
    """Return the options, or exit with a one-line message."""
    parser = _Parser(prog="jaxclar", description="Robust subspace clustering.")
    parser.add_argument("--version", action="version", version=f"jaxclar {__version__}")
    add = parser.add_subparsers(dest="command", required=True).add_parser
    demo = add("demo", help="cluster corrupted synthetic data")
    demo.add_argument("--plot", type=Path, help="also draw the result: .png, .pdf or .svg")
    described = "Print one label a line, and a summary on standard error."
    _add_cluster(add("cluster", help="cluster the samples in a file", description=described))
    _add_predict(add("predict", help="label the samples in a file with a saved model"))
    _add_input(add("inspect", help="say what is in a file, and how it would be read"))
    add("check", help="compare the results on this device with NumPy's")
    return parser.parse_args(argv)
