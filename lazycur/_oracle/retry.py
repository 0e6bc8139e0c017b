"""Retrying reads that fail, and reporting those that go on failing."""

import random
import re
import time
import traceback
from collections.abc import Callable
from typing import TypeVar

from lazycur._errors import ReadError
from lazycur._oracle.faults import DataGone, diagnose, first_leaf

R = TypeVar("R")

#: Seconds before each further attempt. If one read in 20 fails, one in 64 million fails them all.
BACK_OFF = (0.02, 0.05, 0.15, 0.4, 1.0)
#: The longest ``Retry-After`` that is waited for, in seconds. Beyond it the source counts as down.
LONGEST_WAIT = 60
#: A busy server gets pauses longer by a factor in this range, drawn so that readers do not return
#: all at once.
_BUSY_FACTORS = (4, 8)
_jitter = random.SystemRandom()  # leaves the user's random state alone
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


def describe_failure(
    error: BaseException, secrets: tuple[str, ...] = ()
) -> tuple[str, BaseException | None]:
    """Return an error's text without credentials, and the error itself if it is safe to chain."""
    leaf = first_leaf(error)
    message = str(leaf).partition("\n\nDebug source:")[0]  # obstore appends a dump of its state
    text = redact(f"{type(leaf).__name__}: {message}", secrets)
    chained = "".join(traceback.format_exception(error, limit=0))
    return " ".join(text.split()), error if redact(chained, secrets) == chained else None


def with_retries(
    read: Callable[[], R],
    what: Callable[[], str],
    passing: type[Exception] = Exception,
    secrets: tuple[str, ...] = (),
) -> R:
    """Call ``read`` until it works, while it fails on the network or with a ``passing`` error."""
    attempts = 0
    while True:
        attempts += 1
        try:
            return read()
        except (MemoryError, ReadError):
            raise
        except Exception as error:
            leaf, fault = first_leaf(error), diagnose(error, passing)
            text, cause = describe_failure(error, secrets)
        # Raised outside the handler, or the original would be attached as its context.
        if isinstance(leaf, DataGone):
            raise ReadError(f"could not read {what()}: {redact(str(leaf), secrets)}") from cause
        failed = f"could not read {what()} in {attempts} attempt{'s' * (attempts > 1)} ({text})"
        if not fault.passing or attempts > len(BACK_OFF):
            raise ReadError(f"{failed}; {fault.remedy}") from cause
        if fault.wait > LONGEST_WAIT:
            raise ReadError(
                f"{failed}; the server asks for a pause of {fault.wait:,.0f} s, and the longest "
                f"that is made is {LONGEST_WAIT} s; {fault.remedy}"
            ) from cause
        factor = _jitter.uniform(*_BUSY_FACTORS) if fault.busy else 1
        time.sleep(max(fault.wait, factor * BACK_OFF[attempts - 1]))


def pause_as_asked(error: BaseException) -> None:
    """Honour a failed request's ``Retry-After``, before it is made again in parts."""
    if (wait := diagnose(error).wait) <= LONGEST_WAIT:
        time.sleep(wait)
