"""The command's options."""

import argparse
import ast
import re
from pathlib import Path
from typing import Any, NoReturn

from jaxclar._version import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxclar: {message}; see `{self.prog} --help`\n")


def _or_auto(kind: type) -> Any:
    def convert(text: str) -> Any:
        return text if text == "auto" else kind(text)

    convert.__name__ = f"{kind.__name__} or 'auto'"
    return convert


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


def _add_cluster(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", type=Path, help="CSV, TSV, text, xlsx, .npy, .npz, .mat, or a folder of images")
    add("-k", type=_or_auto(int), required=True, help="the number of clusters, or auto")

    add = command.add_argument_group("method").add_argument
    add("--method", choices=("clar", "lrr", "ssc", "lrsc", "lsa"), default="clar")
    add(
        "--norm", choices=("fro", "l1", "l21"), help="for noise (default), bad entries, bad samples"
    )
    add("--lam", type=_or_auto(float), help="the weight of the error; auto by default")
    add("--affine", action="store_true", default=None, help="subspaces need not pass through 0")
    add("--route", choices=("auto", "exact", "landmarks"), help="landmarks scale, approximately")
    add("--fast", action="store_true", help="float32 and a looser stop")
    add("--seed", type=int, default=0, help="for k-means and the landmarks")
    many: dict[str, Any] = dict(action="append", default=[])
    add(
        "--set", type=_setting, metavar="NAME=VALUE", help="any other setting of the method", **many
    )

    add = command.add_argument_group(
        "input (a COLUMN is a name, or a position from 1)"
    ).add_argument
    add("--samples", choices=("rows", "columns"), default="rows", help="rows by default")
    add("--array", "--sheet", metavar="NAME", help="which array or sheet holds the samples")
    add("--truth", metavar="COLUMN", help="true labels: a column, an array, a file, or 'folder'")
    add("--id", metavar="COLUMN", help="the samples' ids")
    add("--drop", metavar="COLUMN", help="leave out a column, or images like '*_old.png'", **many)
    add("--keep", metavar="COLUMN", help="use a column that was taken for ids or labels", **many)
    add("--header", action=argparse.BooleanOptionalAction, help="detected by default")
    add("--delimiter", type=_delimiter, help="a character, tab or space; detected by default")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , ; detected by default")
    add("--encoding", help="such as cp1250; detected by default")
    add("--resize", type=_size, metavar="WxH", help="bring all images to one size")

    add = command.add_argument_group("output").add_argument
    add("-o", "--output", type=Path, help="write ids and labels: .csv, .tsv, .xlsx or .json")
    add("--json", action="store_true", help="print one JSON object in place of the labels")
    add("--plot", type=Path, help="draw the affinity, spectrum and convergence: .png, .pdf or .svg")


def parse(argv: list[str] | None) -> argparse.Namespace:
    """The options, or an exit with a one-line message."""
    parser = _Parser(prog="jaxclar", description="Robust subspace clustering.")
    parser.add_argument("--version", action="version", version=f"jaxclar {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="cluster corrupted synthetic data")
    demo.add_argument("--plot", type=Path, help="also draw the result: .png, .pdf or .svg")
    _add_cluster(
        commands.add_parser(
            "cluster",
            help="cluster the samples in a file",
            description="Print one label a line, and a summary on standard error.",
        )
    )
    return parser.parse_args(argv)
