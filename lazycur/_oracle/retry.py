"""Retrying reads that fail, and reporting those that go on failing."""

import re
import time
import traceback
from collections.abc import Callable
from typing import TypeVar

from lazycur._errors import ReadError

R = TypeVar("R")

#: Seconds before each further attempt. If one read in 20 fails, one in 64 million fails them all.
BACK_OFF = (0.02, 0.05, 0.15, 0.4, 1.0)
_LASTING = (PermissionError, FileNotFoundError, NotImplementedError)
_URL_SECRETS = (
    (re.compile(r"(?<=://)[^/\s]+@"), "***@"),
    (re.compile(r"(://[^\s?'\"]*)\?[^\s'\"]+"), r"\1?***"),
    (re.compile(r"(?i)(<(?:AWSAccessKeyId|Token[^>]*|SignatureProvided)>)[^<]*"), r"\1***"),
    (re.compile(r"(?i)((?:credential|signature|security-token)[=:] ?)[^\s,&'\"<]+"), r"\1***"),
)


def redact(text: str, secrets: tuple[str, ...] = ()) -> str:
    """Blank out credentials: the given ones, and those that URLs and requests carry."""
    for secret in secrets:
        text = text.replace(secret, "***")
    for pattern, replacement in _URL_SECRETS:
        text = pattern.sub(replacement, text)
    return text


def _first_leaf(error: BaseException) -> BaseException:
    """Look inside the exception groups that concurrent requests fail with."""
    return _first_leaf(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


def describe_failure(
    error: BaseException, secrets: tuple[str, ...] = ()
) -> tuple[str, BaseException | None]:
    """Return an error's text without credentials, and the error itself if it is safe to chain."""
    leaf = _first_leaf(error)
    text = redact(f"{type(leaf).__name__}: {leaf}", secrets)
    chained = "".join(traceback.format_exception(error, limit=0))
    return " ".join(text.split()), error if redact(chained, secrets) == chained else None


def with_retries(
    read: Callable[[], R],
    what: Callable[[], str],
    passing: type[Exception] = Exception,
    secrets: tuple[str, ...] = (),
) -> R:
    """Call ``read`` until it works, for as long as it fails with a ``passing`` error."""
    attempts = 0
    while True:
        attempts += 1
        try:
            return read()
        except (MemoryError, ReadError):
            raise
        except Exception as error:
            leaf = _first_leaf(error)
            lasting = isinstance(leaf, _LASTING) or not isinstance(leaf, passing)
            text, cause = describe_failure(error, secrets)
        if lasting or attempts > len(BACK_OFF):
            # Raised outside the handler, or the original would be attached as its context.
            raise ReadError(
                f"could not read {what()} in {attempts} attempt{'s' * (attempts > 1)} ({text}); "
                "if it is damaged, write it again; if the source is down, run again later, "
                "with workdir= to resume where this stopped"
            ) from cause
        time.sleep(BACK_OFF[attempts - 1])
