"""The ``lazycur`` command."""

import json
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from lazycur._cli.commands import COMMANDS
from lazycur._cli.parser import build_parser
from lazycur._errors import AccuracyWarning
from lazycur._oracle.retry import redact

_SPELLINGS = {
    "overwrite=True": "--overwrite",
    "lazy=True": "--lazy",
    "psd=True": "--psd",
    "strict=True": "--strict",
    "anon=True": "--storage-option anon=true",
    "decode=False": "--no-decode",
}
_KEYWORD = re.compile(
    r"\b(variable|row_dims|missing|rank|tol|n_columns|n_rows|method|core|budget|memory|workdir|chunks"
    r"|passes|weights|within)=(?P<bare>(?=[\s,;.)]|$))?"
)
_CLOSED_PIPE = 141  # what a shell reports of a command that SIGPIPE ended


def _say(kind: str, message: object) -> None:
    """Write one line, with the library's keywords spelt as options."""
    text = " ".join(redact(re.sub(r"^\[Errno \d+\] ", "", str(message))).split())
    for keyword, option in _SPELLINGS.items():
        text = text.replace(keyword, option)
    text = _KEYWORD.sub(lambda m: f"--{m[1].replace('_', '-')}" + " " * (m["bare"] is None), text)
    print(f"lazycur: {kind}: {text}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        try:
            return _run(build_parser().parse_args(argv))
        finally:
            print(end="", flush=True)
    except OSError as error:  # of writing what the command has to say
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())  # or Python would try again as it exits
        if isinstance(error, BrokenPipeError):
            return _CLOSED_PIPE
        _say("error", f"could not write to standard output ({error.strerror})")
        return 1


def _run(arguments: Namespace) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("always", AccuracyWarning)
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            text, facts = COMMANDS[arguments.command](arguments)
        except KeyboardInterrupt:
            resumable = getattr(arguments, "workdir", None)
            _say("error", "interrupted" + ("; repeat the command to resume" if resumable else ""))
            return 130
        except Exception as error:
            if arguments.traceback:
                raise
            expected = isinstance(
                error, ImportError | MemoryError | OSError | TypeError | ValueError
            )
            _say(
                "error",
                error if expected else f"{type(error).__name__}: {error} (--traceback shows where)",
            )
            return 1
    print(json.dumps(facts, allow_nan=False) if arguments.json else text)
    return 0
