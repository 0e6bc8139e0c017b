"""What a failed read means: whether it will pass, how long to wait, and what a user can do.

The clients are optional, so their errors are told by their shape and their names. s3fs turns
botocore's errors into OSErrors that say little, and keeps the original as the cause. obstore, and
gcsfs for some statuses, give the server's answer only in their messages.
"""

import re
import time
from collections.abc import Iterator, Mapping
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from typing import NamedTuple

_BUSY = (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE)
_DENIED = (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)

# S3's error codes, where the status alone would mislead: it sends many of these with 400.
_THROTTLED = ("SlowDown", "Throttl", "TooManyRequests", "LimitExceeded")
_TIMED_OUT = ("RequestTimeout", "PriorRequestNotComplete")
_RENEW = "renew the credentials, and run again; workdir= resumes where this stopped"
_CHECK_ACCESS = (
    "check the credentials and their permissions; public data need anon=True with s3fs, "
    "token='anon' with gcsfs, or skip_signature=True with obstore"
)
_REMEDY_BY_CODE = {
    "ExpiredToken": _RENEW,
    "TokenRefreshRequired": _RENEW,
    "InvalidToken": _CHECK_ACCESS,
    "InvalidObjectState": "the object is archived; restore it first",
    "RequestTimeTooSkewed": "set this machine's clock",
    "PermanentRedirect": "give the bucket's region or endpoint in storage_options",
    "AuthorizationHeaderMalformed": "give the bucket's region or endpoint in storage_options",
}

#: Failures of the network that are not OSErrors, by package and class.
_NETWORK_ERRORS = {
    "aiohttp.ClientConnectionError",
    "aiohttp.ClientPayloadError",
    "botocore.ConnectionError",
    "botocore.HTTPClientError",
    "botocore.IncompleteReadError",
    "botocore.ResponseParserError",
    "gcsfs.ChecksumError",
    "google.TransportError",
    "http.HTTPException",
    "obstore.GenericError",
    "requests.ConnectionError",  # gcsfs raises one for status 502
}
_REMEDY_BY_ERROR = {
    "botocore.NoCredentialsError": _CHECK_ACCESS,
    "botocore.PartialCredentialsError": _CHECK_ACCESS,
    "botocore.SSOError": _RENEW,
    "botocore.TokenRetrievalError": _RENEW,
    "builtins.PermissionError": "check the permissions",
    "google.DefaultCredentialsError": _CHECK_ACCESS,
    "google.RefreshError": _RENEW,
    "obstore.PermissionDeniedError": _CHECK_ACCESS,
    "obstore.UnauthenticatedError": _CHECK_ACCESS,
    "zarr.ChunkNotFoundError": "write the chunk, or open the array with read_missing_chunks",
}
#: The statuses for which gcsfs raises a built-in error, by the start of its message.
_GCSFS_STATUSES = {"Forbidden: ": HTTPStatus.FORBIDDEN, "Bad Request: ": HTTPStatus.BAD_REQUEST}
_OBSTORE_ANSWER = re.compile(r"status code: ([45]\d\d)(?:.*?<Code>(\w+)</Code>)?", re.DOTALL)
_LASTING = (FileNotFoundError, NotImplementedError)
_LATER = "run again later, with workdir= to resume where this stopped"
_DAMAGED_OR_DOWN = f"if it is damaged, write it again; if the source is down, {_LATER}"


class DataGone(Exception):
    """What was there is absent or has been replaced. The message ends in the remedy."""


class Response(NamedTuple):
    """A server's answer to a request that failed."""

    status: int
    code: str  #: S3's name for the error, if it gave one
    headers: Mapping[str, str]


class Fault(NamedTuple):
    """What to do about a failure."""

    passing: bool
    remedy: str
    busy: bool = False  #: whether the server is shedding load
    wait: float = 0.0  #: the seconds that it asks for


def first_leaf(error: BaseException) -> BaseException:
    """Look inside the exception groups that concurrent requests fail with."""
    return first_leaf(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        error = first_leaf(error)
        yield error
        error = error.__cause__


def _response(error: BaseException) -> Response | None:
    """Return the answer behind the error of a web or cloud client."""
    for cause in _causes(error):
        names, text = _class_names(cause), str(cause)
        if "obstore.BaseError" in names and (found := _OBSTORE_ANSWER.search(text)):
            return Response(int(found[1]), found[2] or "", {})
        if "gcsfs.HttpError" in names and (code := str(getattr(cause, "code", ""))).isdecimal():
            return Response(int(code), "", {})
        for start, meant in _GCSFS_STATUSES.items():
            if type(cause) in (OSError, ValueError) and text.startswith(start):
                return Response(meant, "", {})
        held = getattr(cause, "response", None)
        if isinstance(held, Mapping) and "Error" in held:
            facts, code = held.get("ResponseMetadata", {}), str(held["Error"].get("Code", ""))
            return Response(facts.get("HTTPStatusCode", 0), code, facts.get("HTTPHeaders", {}))
        answer = cause if held is None else held
        status = getattr(answer, "status", None) or getattr(answer, "status_code", None)
        if isinstance(status, int) and status >= HTTPStatus.BAD_REQUEST:
            return Response(status, "", getattr(answer, "headers", None) or {})
    return None


def is_bare_refusal(error: BaseException) -> bool:
    """Tell a 403 that gives no reason, as some servers answer for a key that they do not have."""
    response = _response(error)
    return (
        response is not None
        and response.status == HTTPStatus.FORBIDDEN
        and response.code in ("", "403", "AccessDenied")
    )


def _seconds_asked(headers: Mapping[str, str]) -> float:
    """Return what ``Retry-After`` asks for; it holds seconds or a date."""
    text = next((str(v).strip() for k, v in headers.items() if k.lower() == "retry-after"), "")
    if text.replace(".", "", 1).isdecimal():
        return float(text)
    date = parsedate_tz(text)
    return max(0.0, mktime_tz(date) - time.time()) if date else 0.0


def _answered(response: Response) -> Fault:
    status, code, headers = response
    if code in _REMEDY_BY_CODE:
        return Fault(False, _REMEDY_BY_CODE[code])
    if status in _BUSY or any(word in code for word in _THROTTLED):
        return Fault(True, f"the server is busy, so {_LATER}", True, _seconds_asked(headers))
    down = status >= HTTPStatus.INTERNAL_SERVER_ERROR and status != HTTPStatus.NOT_IMPLEMENTED
    if down or status == HTTPStatus.REQUEST_TIMEOUT or code.startswith(_TIMED_OUT):
        return Fault(True, f"the server is failing, so {_LATER}", False, _seconds_asked(headers))
    if status in _DENIED:
        return Fault(False, f"access is denied: {_CHECK_ACCESS}")
    if status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
        return Fault(False, "it is shorter than it should be, and so damaged; write it again")
    return Fault(False, "the server rejects the request; check the address and the credentials")


def _class_names(error: BaseException) -> set[str]:
    return {
        f"{cls.__module__.partition('.')[0]}.{cls.__name__}"
        for cause in _causes(error)
        for cls in type(cause).__mro__
    }


def is_failure_of_access(error: BaseException) -> bool:
    """Tell a failure to get some bytes from a failure to make sense of them."""
    known = {*_NETWORK_ERRORS, *_REMEDY_BY_ERROR, "builtins.OSError"}
    return _response(error) is not None or bool(_class_names(error) & known)


def diagnose(error: BaseException, passing: type[Exception] = Exception) -> Fault:
    """Judge a failure. One that says nothing of a network is passing if it is of that type."""
    if response := _response(error):
        return _answered(response)
    names = _class_names(error)
    for name, remedy in _REMEDY_BY_ERROR.items():
        if name in names:
            return Fault(False, remedy)
    if names & _NETWORK_ERRORS:
        return Fault(True, f"check the address and the network, or {_LATER}")
    leaf = first_leaf(error)
    return Fault(isinstance(leaf, passing) and not isinstance(leaf, _LASTING), _DAMAGED_OR_DOWN)
