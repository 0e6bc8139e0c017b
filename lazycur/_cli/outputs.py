"""Where a result goes: a zarr group, a NetCDF or CSV file, or a picture."""

from argparse import Namespace
from pathlib import PurePosixPath
from typing import Any

from lazycur import plot
from lazycur._cli.files import check_file, new_file
from lazycur._cli.netcdf import write_netcdf
from lazycur._cli.table import write_table
from lazycur._errors import import_extra
from lazycur._oracle.retry import redact
from lazycur._oracle.sources.dispatch import FILE_SUFFIXES
from lazycur._results.base import Result
from lazycur._results.hierarchical import Hierarchical
from lazycur._results.location import check_target, is_url, local_path

_NETCDF, _CSV = (".nc", ".nc4"), ".csv"
#: A zarr folder under such a name would pass for a file of that format.
_OTHER_FORMATS = (
    *FILE_SUFFIXES,
    ".tsv",
    ".txt",
    ".xlsx",
    ".parquet",
    ".json",
    ".zip",
    ".png",
    ".pdf",
    ".svg",
)
_DOTS_PER_INCH = 150


def _suffix(path: str) -> str:
    return PurePosixPath(path.partition("?")[0] if is_url(path) else path).suffix.lower()


def _is_export(path: str) -> bool:
    return _suffix(path) in (*_NETCDF, _CSV)


def check_output(arguments: Namespace, storage: dict[str, Any] | None) -> None:
    """Refuse, before the work, an ``--output`` that could not be written after it."""
    output = arguments.output
    if _is_export(output):
        target = check_file(output, arguments.overwrite)
        if target.exists() and any(_covers(name, target) for name in arguments.source):
            raise FileExistsError(f"{output} is a source, so it is never replaced")
        if _suffix(output) in _NETCDF:
            import_extra("xarray", "xarray", "writing NetCDF")
    elif _suffix(output) in _OTHER_FORMATS:
        raise ValueError(
            f"a result is not written as {_suffix(output)}; end --output in .zarr to save it, or "
            "in .nc or .csv to export it"
        )
    else:
        check_target(output, arguments.overwrite, storage)


def _covers(source: str, target: Any) -> bool:
    """Tell whether a file is a source, or matches its pattern."""
    named = None if is_url(source) else local_path(source)
    return named is not None and (named == target or target.match(str(named)))


def write_output(result: Result, arguments: Namespace, storage: dict[str, Any] | None) -> str:
    """Save or export a result, as ``--output`` ends, and say which."""
    if _is_export(arguments.output):
        return export(result, arguments.output, arguments.overwrite)
    result.save(arguments.output, arguments.overwrite, storage_options=storage)
    return f"Saved to {redact(arguments.output)}"


def export(
    result: Result | Hierarchical, path: str, overwrite: bool, factor: str | None = None
) -> str:
    """Write a result's factors for other programs, and say so."""
    if not isinstance(result, Result):
        raise TypeError("a hierarchical matrix has no factors to export; use lazycur.load")
    if not _is_export(path):
        raise ValueError(f"{redact(path)} must end in .nc or .csv, which sets the format")
    if factor is not None and _suffix(path) != _CSV:
        raise ValueError("--factor is for .csv; a NetCDF file holds them all, so drop it")
    with new_file(path, overwrite) as file:
        if _suffix(path) == _CSV:
            write_table(result, file, factor)
        else:
            write_netcdf(result, file)
    return f"Exported to {path}"


def _chosen_modes(arguments: Namespace) -> dict[str, int]:
    """Return ``--mode`` or ``--modes`` as a keyword, or refuse one that would be ignored."""
    chosen = {}
    for option, kinds in {"mode": ("component", "scores"), "modes": ("overview",)}.items():
        if (value := getattr(arguments, option)) is None:
            continue
        if arguments.kind not in kinds:
            raise ValueError(
                f"--kind {arguments.kind} takes no --{option}; --mode picks the mode of component "
                "or scores, and --modes says how many the overview shows"
            )
        chosen[option] = value
    return chosen


def draw(result: Any, arguments: Namespace) -> str:
    """Write a picture of a result, and say so."""
    figure = import_extra("matplotlib.figure", "plot", "plotting").Figure(layout="constrained")
    formats = figure.canvas.get_supported_filetypes()
    if _suffix(arguments.output)[1:] not in formats:
        raise ValueError(f"{redact(arguments.output)} must end in a format such as .png or .pdf")
    chosen = _chosen_modes(arguments)
    with new_file(arguments.output, arguments.overwrite) as file:
        if arguments.kind == "overview":
            plot.overview(result, figure=figure, **chosen)
        else:
            getattr(plot, arguments.kind)(result, ax=figure.subplots(), **chosen)
        figure.savefig(file, dpi=_DOTS_PER_INCH)
    return f"Drawn in {arguments.output}"
