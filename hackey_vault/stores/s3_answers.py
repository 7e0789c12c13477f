"""What both ways of sending an S3 request give back. An answer has botocore's fields."""

import errno
from typing import Any

from . import web

Answer = dict[str, Any]
Room = int | memoryview
"""For the `Body` of an answer: how many bytes to take at most, or where to put them."""

TAGGED = ("get_object", "head_object", "put_object", "upload_part")
"""The requests whose answer has an ETag."""
BAD_CREDENTIALS = {"ExpiredToken", "InvalidAccessKeyId", "InvalidToken", "SignatureDoesNotMatch"}
_TRANSIENT_CODES = {"ConditionalRequestConflict", "OperationAborted", "RequestTimeout", "SlowDown"}
_ERRNOS = {
    "AccessDenied": errno.EACCES,
    "EntityTooLarge": errno.EFBIG,
    "KeyTooLongError": errno.ENAMETOOLONG,
    "QuotaExceeded": errno.EDQUOT,
    "XMinioStorageFull": errno.ENOSPC,
}


class Refusal(web.Refusal):
    def __init__(self, status: int, code: str | None, message: str | None) -> None:
        super().__init__(status, "")
        self.code = code = code or str(status)
        self.errno = _ERRNOS.get(code, self.errno)
        self.strerror = f"The S3 server answered {code}: {message or 'no reason given'}"
        self.args = self.errno, self.strerror
        self.is_transient |= code in _TRANSIENT_CODES or code == "InternalError"


def unreachable(endpoint: str, error: BaseException) -> web.Unreachable:
    """The error's own words quote the URL, with any password."""
    return web.Unreachable(
        f"cannot reach the S3 server at {endpoint} ({type(error).__name__}); "
        "check the endpoint and the network"
    )
