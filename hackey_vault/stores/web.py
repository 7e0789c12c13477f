"""What the back ends that speak HTTP have in common: addresses, refusals, and trying again."""

import errno
import random
import re
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar, cast
from urllib.parse import urlsplit

from ..errors import VaultError

T = TypeVar("T")

_ATTEMPTS = 6
_FIRST_PAUSE = 0.1
_TRANSIENT = {408, 423, 429, 500, 502, 503, 504}
_ERRNOS = {403: errno.EACCES, 413: errno.EFBIG, 414: errno.ENAMETOOLONG, 507: errno.ENOSPC}


class Refusal(OSError):
    """The server's answer, where what it means depends on what was asked."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(_ERRNOS.get(status, errno.EIO), f"The server answered {status}: {reason}")
        self.status = status
        self.is_transient = status in _TRANSIENT

    def __reduce__(self) -> tuple[Any, ...]:
        return OSError, self.args


class Unreachable(VaultError):
    pass


def unreachable(address: str, error: BaseException) -> VaultError:
    """The error's own words may quote a URL, with any password or token in it."""
    if "CERTIFICATE_VERIFY_FAILED" in str(error):
        return VaultError(
            f"no trusted TLS connection to {address}; "
            "check the address, or name its certificate authority in SSL_CERT_FILE"
        )
    return Unreachable(
        f"cannot reach the server at {address} ({type(error).__name__}); "
        "check the address and the network"
    )


def bad_credentials(address: str) -> VaultError:
    return VaultError(f"the server at {address} refused the credentials; check or renew them")


def not_a_server(address: str, kind: str) -> VaultError:
    return VaultError(f"{address} does not answer as {kind} does; check the address")


def retrying(request: Callable[[], T]) -> T:
    for attempt in range(1, _ATTEMPTS):
        try:
            return request()
        except Unreachable:
            pass
        except Refusal as refusal:
            if not refusal.is_transient:
                raise
        time.sleep(_FIRST_PAUSE * 2**attempt * random.uniform(0.25, 0.5))
    return request()


def on_loop(fs: Any, request: Callable[[], Awaitable[T]]) -> T:
    """As `retrying`, on the event loop of an fsspec filesystem."""
    from fsspec.asyn import sync

    try:
        return cast(T, retrying(lambda: sync(fs.loop, request)))
    except RuntimeError:  # it belongs to a parent process, or this is a finaliser on its thread
        raise OSError(errno.ESTALE, "Cannot use the connection from here; open it again") from None


def public_address(url: str) -> str:
    """A URL without its user, password and query, and in one spelling."""
    parts = urlsplit(url)
    host = parts.netloc.rpartition("@")[2].lower()
    host = host.removesuffix({"http": ":80", "https": ":443"}.get(parts.scheme, ""))
    return f"{parts.scheme}://{host}{parts.path}".rstrip("/")


def without_secrets(error: BaseException) -> str:
    """A library's words may quote a URL, with a password or a token in it."""
    return re.sub(r"(://)(?:[^/\s]*@)?([^?\s'\"]*)(?:\?[^\s'\"]*)?", r"\1\2", str(error))


def header_time(text: str | None) -> int:
    from email.utils import parsedate_to_datetime

    try:
        return int(parsedate_to_datetime(text or "").timestamp()) * 10**9
    except ValueError:
        return 0
