"""The ``lazycur`` command."""

import json
import re
import sys
import warnings
from collections.abc import Sequence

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
    r"|passes|weights|within)="
)


def _say(kind: str, message: object) -> None:
    """Write one line, with the library's keywords spelt as options."""
    text = " ".join(redact(str(message)).split())
    for keyword, option in _SPELLINGS.items():
        text = text.replace(keyword, option)
    text = _KEYWORD.sub(lambda match: f"--{match[1].replace('_', '-')} ", text)
    print(f"lazycur: {kind}: {' '.join(text.split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = build_parser().parse_args(argv)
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
