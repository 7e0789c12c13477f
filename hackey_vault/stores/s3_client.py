"""Single S3 requests: sending them, trying them again, and naming why they failed.

s3fs turns options into a client. Its file methods are not used, as they cache and add requests.
"""

import asyncio
import errno
import io
import os
import random
import selectors
import sys
import threading
import weakref
from collections.abc import Coroutine, Mapping
from concurrent.futures import Future
from contextlib import closing, suppress
from datetime import UTC, datetime
from hashlib import sha256
from typing import Any, TypeVar
from urllib.parse import urlsplit

from aiobotocore.session import AioSession  # type: ignore[import-untyped]
from aiohttp import ClientError as TransportError
from botocore import exceptions as boto
from botocore.utils import parse_timestamp
from s3fs import S3FileSystem

from ..errors import UsageError, VaultError

T = TypeVar("T")
Answer = dict[str, Any]

CONCURRENCY = 16
_ATTEMPTS = 6
_FIRST_PAUSE = 0.1
_SHARED_SESSIONS = 8
_SETTINGS_FILES = {
    "AWS_CONFIG_FILE": "~/.aws/config",
    "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials",
}
_TRANSIENT_STATUSES = {408, 429, 500, 502, 503, 504}
_TRANSIENT_CODES = {"ConditionalRequestConflict", "OperationAborted", "RequestTimeout", "SlowDown"}
_BAD_CREDENTIALS = {"ExpiredToken", "InvalidAccessKeyId", "InvalidToken", "SignatureDoesNotMatch"}
_BROKEN_CONNECTION = (
    boto.ConnectionError,
    boto.HTTPClientError,
    boto.IncompleteReadError,
    TransportError,
    ConnectionError,
    TimeoutError,
)
_ERRNOS = {
    "AccessDenied": errno.EACCES,
    "EntityTooLarge": errno.EFBIG,
    "KeyTooLongError": errno.ENAMETOOLONG,
    "QuotaExceeded": errno.EDQUOT,
    "XMinioStorageFull": errno.ENOSPC,
    403: errno.EACCES,
    507: errno.ENOSPC,
}

_loops: dict[int, asyncio.AbstractEventLoop] = {}
_inherited: list[object] = []
"""A parent process's clients. Closing one in the child would end the parent's TLS sessions."""


class Refusal(OSError):
    """The server's answer, where what it means depends on what was asked."""

    def __init__(self, status: int, code: str, message: str) -> None:
        number = _ERRNOS.get(code) or _ERRNOS.get(status, errno.EIO)
        super().__init__(number, f"The S3 server answered {code}: {message}")
        self.status = status
        self.code = code

    def __reduce__(self) -> tuple[Any, ...]:
        return OSError, self.args


def _loop() -> asyncio.AbstractEventLoop:
    """This process's own loop. It polls, because a forked child would share an epoll set."""
    pid = os.getpid()
    if pid not in _loops:
        selector = getattr(selectors, "PollSelector", selectors.SelectSelector)
        loop = asyncio.SelectorEventLoop(selector())
        loop.set_exception_handler(lambda *_: None)  # only told of sockets still open at exit
        if _loops.setdefault(pid, loop) is loop:
            threading.Thread(target=loop.run_forever, name="hackey-s3", daemon=True).start()
        else:
            loop.close()
    return _loops[pid]


def start(work: Coroutine[Any, Any, T]) -> Future[T]:
    return asyncio.run_coroutine_threadsafe(work, _loop())


def run(work: Coroutine[Any, Any, T]) -> T:
    future = start(work)
    try:
        return future.result()
    except BaseException:
        future.cancel()
        raise
    finally:
        del future  # or an error's traceback would hold it in a cycle


def can_wait() -> bool:
    """Not in a finaliser that runs on the loop's own thread, or after that thread has stopped."""
    return not sys.is_finalizing() and threading.current_thread().name != "hackey-s3"


def _release(fs: Any, pid: int) -> None:
    if pid != os.getpid():
        _inherited.append(fs)
    elif fs._s3 is not None:
        start(fs._s3creator.__aexit__(None, None, None))


def _timestamp(text: str) -> datetime:
    """botocore's general parser would take two thirds of the time of a listing."""
    try:
        moment = datetime.fromisoformat(text)
    except (TypeError, ValueError):
        moment = parse_timestamp(text)
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _settings(options: Mapping[str, Any]) -> str:
    """A digest of all that goes into a session, so that equal settings can share one."""
    environment = sorted(pair for pair in os.environ.items() if pair[0].startswith("AWS_"))
    files = [
        os.path.expanduser(os.environ.get(name, default))
        for name, default in _SETTINGS_FILES.items()
    ]
    times = [(path, os.stat(path).st_mtime_ns) for path in files if os.path.isfile(path)]
    return sha256(repr((sorted(options.items()), environment, times)).encode()).hexdigest()


class _Session:
    """An s3fs instance, closed once nothing uses it. Making one takes a fifth of a second."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self.fs = fs = S3FileSystem(**options, asynchronous=True, skip_instance_cache=True)
        fs.retries = 1  # or three layers of retries would multiply
        fs.config_kwargs = {
            "max_pool_connections": 1024,  # a download that waits for an upload must not block it
            "read_timeout": 60,
            "retries": {"total_max_attempts": 1},
            **fs.config_kwargs,
        }
        if fs.session is None:
            fs.session = AioSession(**fs.kwargs)
            parsers = fs.session.get_component("response_parser_factory")
            parsers.set_parser_defaults(timestamp_parser=_timestamp)
        weakref.finalize(self, _release, fs, os.getpid()).atexit = False


_sessions: dict[tuple[int, str], _Session] = {}


class Body:
    """An answer that is still arriving. The connection holds back what has not been asked for."""

    def __init__(self, stream: Any, session: _Session) -> None:
        self._stream = stream
        self._session = session
        self._pid = os.getpid()

    async def take(self, size: int) -> bytes:
        data = io.BytesIO()
        while (left := size - data.tell()) and (piece := await self._stream.read(left)):
            data.write(piece)
        return data.getvalue()

    def read(self, size: int) -> bytes:
        """Return `size` bytes, or fewer if the connection is no more."""
        with suppress(*_BROKEN_CONNECTION):
            if self._pid == os.getpid():
                return run(self.take(size))
        return b""

    def close(self) -> None:
        if self._pid == os.getpid():
            _loop().call_soon_threadsafe(self._stream.close)
        else:
            _inherited.append(self)


class Client:
    """Requests to one bucket. Safe from several threads, and after a fork."""

    def __init__(self, bucket: str, options: Mapping[str, Any]) -> None:
        self.bucket = bucket
        self._options = options
        self._settings = _settings(options)
        self._by_pid: dict[int, _Session] = {}
        try:
            address = urlsplit(run(self.fs.set_session()).meta.endpoint_url)
        except (KeyError, TypeError, ValueError) as error:
            is_endpoint = isinstance(error, ValueError) and "endpoint" in str(error).lower()
            reason = "the endpoint is not a URL such as https://HOST" if is_endpoint else error
            raise UsageError(f"bad S3 settings or target_options: {reason}") from None
        except boto.BotoCoreError as error:
            raise VaultError(f"cannot set up the S3 client: {error}") from None
        host = address.netloc.rpartition("@")[2].lower()
        self.endpoint = f"{address.scheme}://{host}{address.path}".rstrip("/")

    @property
    def fs(self) -> Any:
        return self._session().fs

    def _session(self) -> _Session:
        pid = os.getpid()
        if (session := self._by_pid.get(pid)) is None:
            if len(_sessions) >= _SHARED_SESSIONS:
                _sessions.clear()
            key = pid, self._settings
            session = _sessions.get(key) or _sessions.setdefault(key, _Session(self._options))
            self._by_pid[pid] = session
        return session

    def _forget_credentials(self) -> None:
        """A long-lived client looks for them again, as they may have been renewed since."""
        self._by_pid.pop(os.getpid(), None)
        _sessions.pop((os.getpid(), self._settings), None)

    def call(self, method: str, *, most: int | None = None, **arguments: Any) -> Answer:
        return run(self.request(method, most=most, **arguments))

    async def request(self, method: str, *, most: int | None = None, **arguments: Any) -> Answer:
        """Send a request. The answer's body is up to `most` bytes or, with no `most`, a `Body`."""
        attempt = 0
        while True:
            try:
                return await self._send(method, most, arguments)
            except (OSError, boto.BotoCoreError, TransportError) as error:
                failure, is_transient = self._explain(error)
            attempt += 1
            if not is_transient or attempt == _ATTEMPTS:
                raise failure
            await asyncio.sleep(_FIRST_PAUSE * 2**attempt * random.uniform(0.25, 0.5))

    async def _send(self, method: str, most: int | None, arguments: dict[str, Any]) -> Answer:
        if hasattr(arguments.get("Body"), "seek"):
            arguments["Body"].seek(0)
        session = self._session()
        answer: Answer = await session.fs._call_s3(method, Bucket=self.bucket, **arguments)
        if stream := answer.get("Body"):
            answer["Body"] = body = Body(stream, session)
            if most is not None:
                with closing(body):
                    answer["Body"] = await body.take(most)
        return answer

    def _explain(self, error: Exception) -> tuple[OSError, bool]:
        """Return the error to raise, and whether trying again may help."""
        if isinstance(error.__cause__, boto.ClientError):
            return self._explain_answer(error.__cause__.response)
        if isinstance(error, boto.NoCredentialsError):
            self._forget_credentials()
            return VaultError(
                "no S3 credentials were found; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
                "or choose a profile with AWS_PROFILE"
            ), False
        if isinstance(error, boto.SSLError) or "CERTIFICATE_VERIFY_FAILED" in str(error):
            return VaultError(
                f"no trusted TLS connection to the S3 server at {self.endpoint}; "
                "check the endpoint, or name its certificate authority in AWS_CA_BUNDLE"
            ), False
        if isinstance(error, _BROKEN_CONNECTION):  # its words quote the URL, with any password
            return VaultError(
                f"cannot reach the S3 server at {self.endpoint} ({type(error).__name__}); "
                "check the endpoint and the network"
            ), True
        if isinstance(error, OSError):
            return error, False
        return VaultError(f"cannot use the S3 store: {' '.join(str(error).split())}"), False

    def _explain_answer(self, answer: Answer) -> tuple[OSError, bool]:
        about, error = answer.get("ResponseMetadata", {}), answer.get("Error", {})
        status, code = about.get("HTTPStatusCode", 0), error.get("Code") or "an error"
        if code == "NoSuchBucket":
            return VaultError(
                f"the bucket {self.bucket!r} does not exist at {self.endpoint}; "
                "check its name, or create it first"
            ), False
        if code in _BAD_CREDENTIALS:
            self._forget_credentials()
            return VaultError(
                f"the S3 server at {self.endpoint} refused the credentials ({code}); "
                "check or renew them"
            ), False
        refusal = Refusal(status, code, error.get("Message") or "no reason given")
        return refusal, status in _TRANSIENT_STATUSES or code in _TRANSIENT_CODES
