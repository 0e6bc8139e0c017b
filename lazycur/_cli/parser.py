"""The command's arguments."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from lazycur._goal import WITHIN
from lazycur._run.arguments import CORES, METHODS
from lazycur._version import __version__

_PLOTS = (
    "overview",
    "component",
    "scores",
    "variance",
    "spectrum",
    "convergence",
    "chunk_map",
    "blocks",
)

_CHOICE_OF_A_CUR = (
    ". By default a CUR may be chosen among a sample of the rows and columns; pass chooses among "
    "all of them if the matrix fits in memory, and greedy always does"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"lazycur: error: {message} (see '{self.prog} --help')\n")


def _listed(convert: Callable[[str], Any], name: str) -> Callable[[str], list[Any]]:
    def parse(text: str) -> list[Any]:
        return [convert(item.strip()) for item in text.split(",") if item.strip()]

    parse.__name__ = name  # argparse puts it in its message
    return parse


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number that is not negative, not {text!r}")
    return int(text)


def _dimension(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdigit() else text


def _missing(text: str) -> str | float:
    if text in ("fit", "raise"):
        return text
    try:
        return int(text) if text.removeprefix("-").isdigit() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give fit, raise or a number, not {text!r}") from None


def _rank_or_share(text: str) -> int | float:
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"invalid int or share of the variance: {text!r}"
        ) from None


def _setting(text: str) -> tuple[str, str | bool]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("write it as KEY=VALUE")
    return key, {"true": True, "false": False}.get(value.lower(), value)


def _add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        nargs="+",
        help="zarr directory, zip or URL; HDF5, NetCDF, .h5ad, .npy or .npz file. Several, or a "
        "pattern, are joined along the rows",
    )
    add = parser.add_argument_group("source").add_argument
    add("--variable", metavar="NAME", help="the array inside a group or file")
    add(
        "--row-dims",
        metavar="DIM,...",
        type=_listed(_dimension, "list"),
        action="extend",
        help="dimensions that make the rows (default: the first)",
    )
    add(
        "--missing",
        metavar="fit|raise|NUMBER",
        type=_missing,
        help="fit around missing entries (default), refuse them, or take this number for one",
    )
    add("--no-decode", action="store_true", help="ignore CF packing and sentinels")
    add("--strict", action="store_true", help="refuse a zarr array's absent chunks")
    add("--psd", action="store_true", help="the matrix is positive semidefinite")
    add(
        "--chunks",
        metavar="N,...",
        type=_listed(int, "list of integers"),
        help="the chunks to count reads in, for an array that has none",
    )
    _add_storage(add)


def _add_standardizing(parser: argparse.ArgumentParser, bare_scale: bool = False) -> None:
    add = parser.add_argument_group("standardizing").add_argument
    ways: dict[str, Any] = {"choices": ("sample", "pass")}
    add("--center", **ways, help="subtract each column's mean, found this way")
    ways |= {"nargs": "?", "const": "pass"} if bare_scale else {}
    add("--scale", **ways, help="divide by each column's standard deviation")


def _add_preprocessing(parser: argparse.ArgumentParser, scale: bool = True) -> None:
    add = parser.add_argument_group("preprocessing of a PCA").add_argument
    add("--no-center", action="store_true", help="leave each column's mean in")
    if scale:
        add("--scale", action="store_true", help="divide by each column's standard deviation")
    add("--weights", metavar="coslat|FILE.npy", help="a factor for each column")


def _add_storage(add: Callable[..., Any]) -> None:
    add(
        "--storage-option",
        metavar="KEY=VALUE",
        type=_setting,
        action="append",
        default=[],
        help="passed to fsspec for URLs; repeatable",
    )


def _add_goal(parser: argparse.ArgumentParser, kinds: tuple[str, ...]) -> None:
    methods = sorted(name for name, method in METHODS.items() if set(kinds) & set(method._gives))
    title = "target (give --rank, --tol or both)" if methods else "target"
    add = parser.add_argument_group(title).add_argument
    if "pca" in kinds:
        usage = "the rank; for a PCA, also a share of the variance, such as 0.9"
        add("-k", "--rank", type=_rank_or_share, required=not methods, help=usage)
    else:
        add("-k", "--rank", type=int, help="the rank; with --tol, a cap")
    if methods:
        add("--tol", type=float, help="the relative Frobenius error to reach")
    add(
        "--within",
        type=float,
        default=WITHIN,
        metavar="FACTOR",
        help="for a rank, how far the error may exceed the best"
        + "; for a CUR, that of --method pass" * ("cur" in kinds)
        + f" (default: {WITHIN})",
    )
    if methods:
        names = ", ".join(methods) + _CHOICE_OF_A_CUR * ("cur" in kinds)
        add("--method", default="auto", choices=methods, metavar="NAME", help=names)
    if "cur" in kinds:
        add("--n-columns", type=int, metavar="N", help="columns to keep (default: the rank)")
        add("--n-rows", type=int, metavar="N", help="rows to keep (default: the rank)")
        add(
            "--core",
            default="auto",
            choices=sorted(CORES),
            metavar="NAME",
            help=", ".join(sorted(CORES)),
        )
    if kinds != ("cur",):
        add("--passes", type=int, metavar="N", help="the most passes for the values to settle in")
    add("--lazy", action="store_true", help="leave unread a factor that would cost a pass")
    add = parser.add_argument_group("limits").add_argument
    add(
        "--budget",
        metavar="AMOUNT",
        help="the most to read: passes (0.05), a share (5%%) or a size (20GB)",
    )
    add("--memory", metavar="SIZE", help="the most working memory, such as 2GB or 1.5GiB")
    add("--workdir", metavar="DIR", help="for a checkpoint, and for factors too large for memory")


def _add_decomposition(parser: argparse.ArgumentParser, kind: str) -> None:
    _add_source(parser)
    (_add_preprocessing if kind == "pca" else _add_standardizing)(parser)
    _add_goal(parser, (kind,))
    parser.add_argument("--seed", type=_seed, help="makes the run repeatable")
    usage = "save the result there as a zarr group, or export it if that ends in .nc or .csv"
    parser.add_argument("-o", "--output", metavar="PATH", help=usage)
    parser.add_argument("--overwrite", action="store_true", help="replace a result that is there")


def _add_plan(parser: argparse.ArgumentParser) -> None:
    kinds = ("cur", "svd", "pca")
    _add_source(parser)
    _add_standardizing(parser, bare_scale=True)
    _add_preprocessing(parser, scale=False)
    add = parser.add_argument
    add("--kind", choices=kinds, default="cur", help="the decomposition (default: cur)")
    add("--probe", action="store_true", help="read up to 3%% to forecast the rest")
    _add_goal(parser, kinds)


def _add_conversion(parser: argparse.ArgumentParser, output: str) -> None:
    parser.add_argument("result", help="the saved result")
    parser.add_argument("output", help=output)
    parser.add_argument("--overwrite", action="store_true", help="replace a file that is there")
    parser.add_argument("--memory", metavar="SIZE", help="the most working memory")
    _add_storage(parser.add_argument)


def build_parser() -> argparse.ArgumentParser:
    """Return the parser."""
    parser = _Parser(
        prog="lazycur", description="CUR and low-rank approximation of matrices too large to read."
    )
    parser.add_argument("--version", action="version", version=f"lazycur {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        sub.add_argument("-q", "--quiet", action="store_true", help="show no progress bar")
        sub.add_argument(
            "--traceback", action="store_true", help="on an error, show where it arose"
        )
        return sub

    for name, summary in (
        ("cur", "choose rows and columns that rebuild the matrix"),
        ("svd", "compute leading singular values and vectors"),
        ("pca", "compute principal components"),
    ):
        _add_decomposition(command(name, summary), name)
    _add_plan(command("plan", "say what a decomposition would read and hold"))
    sub = command("verify", "compute a saved result's exact error, in one pass")
    _add_source(sub)
    _add_standardizing(sub)
    sub.add_argument("result", help="the saved result")
    sub.add_argument("--memory", metavar="SIZE", help="the most working memory")
    sub = command("info", "describe a source or a saved result")
    _add_source(sub)
    _add_standardizing(sub)
    sub = command("export", "write a saved result's factors for other programs")
    _add_conversion(sub, "a .nc or .csv file")
    sub.add_argument("--factor", metavar="NAME", help="for .csv, only this one, such as scores")
    sub = command("plot", "draw a saved result")
    _add_conversion(sub, "a picture, such as a .png, .pdf or .svg file")
    sub.add_argument("--kind", choices=_PLOTS, default="overview", help="(default: overview)")
    sub.add_argument(
        "--modes", type=int, metavar="N", help="how many the overview shows (default: 3)"
    )
    sub.add_argument(
        "--mode", type=int, metavar="K", help="which one component or scores shows (default: 1)"
    )
    return parser
