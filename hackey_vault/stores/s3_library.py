"""S3 requests through s3fs and botocore, which know every setting and every way to log in.

s3fs turns options into a client. Its file methods are not used, as they cache and add requests.
"""

import asyncio
import io
import os
import selectors
import sys
import threading
import weakref
from collections.abc import Coroutine, Mapping
from concurrent.futures import Future
from contextlib import closing
from datetime import UTC, datetime
from hashlib import sha256
from typing import Any, TypeVar
from urllib.parse import urlsplit

from aiobotocore.session import AioSession  # type: ignore[import-untyped]
from aiohttp import ClientError as TransportError
from botocore import exceptions as boto
from botocore.parsers import ResponseParserError
from botocore.utils import parse_timestamp
from s3fs import S3FileSystem

from ..errors import UsageError, VaultError
from .s3_answers import TAGGED, Answer, Refusal, Room, unreachable
from .s3_settings import settings_files
from .web import not_a_server

T = TypeVar("T")

_SHARED_SESSIONS = 8
_BROKEN_CONNECTION = (
    boto.ConnectionError,
    boto.HTTPClientError,
    boto.IncompleteReadError,
    TransportError,
    ConnectionError,
    TimeoutError,
)

_loops: dict[int, asyncio.AbstractEventLoop] = {}
_inherited: list[object] = []
"""A parent process's clients. Closing one in the child would end the parent's TLS sessions."""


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


def _send_at_once(params: dict[str, Any], **_: object) -> None:
    """botocore would have each upload wait a round trip for the server's go-ahead."""
    if isinstance(params["body"], bytes | io.BytesIO):
        params["headers"].pop("Expect", None)


def _settings(options: Mapping[str, Any]) -> str:
    """A digest of all that goes into a session, so that equal settings can share one."""
    environment = sorted(pair for pair in os.environ.items() if pair[0].startswith("AWS_"))
    times = [(path, os.stat(path).st_mtime_ns) for path in settings_files()]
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
            fs.session.get_component("event_emitter").register_last("before-call.s3", _send_at_once)
        weakref.finalize(self, _release, fs, os.getpid()).atexit = False


_sessions: dict[tuple[int, str], _Session] = {}


async def _body(stream: Any, room: Room) -> bytes | memoryview:
    if isinstance(room, int):
        data = io.BytesIO()
        while (left := room - data.tell()) and (piece := await stream.read(left)):
            data.write(piece)
        return data.getvalue()
    filled = 0
    while filled < len(room) and (piece := await stream.read(len(room) - filled)):
        room[filled : (filled := filled + len(piece))] = piece
    return room[:filled]


class Library:
    def __init__(self, bucket: str, options: Mapping[str, Any]) -> None:
        self._bucket = bucket
        self._options = options
        self._settings = _settings(options)
        self._by_pid: dict[int, _Session] = {}
        try:
            address = urlsplit(run(self._session().fs.set_session()).meta.endpoint_url)
        except (KeyError, TypeError, ValueError) as error:
            is_endpoint = isinstance(error, ValueError) and "endpoint" in str(error).lower()
            reason = "the endpoint is not a URL such as https://HOST" if is_endpoint else error
            raise UsageError(f"bad S3 settings or target_options: {reason}") from None
        except boto.BotoCoreError as error:
            raise VaultError(f"cannot set up the S3 client: {error}") from None
        host = address.netloc.rpartition("@")[2].lower()
        self.endpoint = f"{address.scheme}://{host}{address.path}".rstrip("/")

    def _session(self) -> _Session:
        pid = os.getpid()
        if (session := self._by_pid.get(pid)) is None:
            if len(_sessions) >= _SHARED_SESSIONS:
                _sessions.clear()
            key = pid, self._settings
            session = _sessions.get(key) or _sessions.setdefault(key, _Session(self._options))
            self._by_pid[pid] = session
        return session

    def forget_credentials(self) -> None:
        """A long-lived client looks for them again, as they may have been renewed since."""
        self._by_pid.pop(os.getpid(), None)
        _sessions.pop((os.getpid(), self._settings), None)

    @staticmethod
    def can_wait() -> bool:
        """Not in a finaliser that runs on the loop's own thread, or after that has stopped."""
        return not sys.is_finalizing() and threading.current_thread().name != "hackey-s3"

    def send(self, method: str, room: Room, arguments: dict[str, Any]) -> Answer:
        try:
            answer = run(self._send(method, room, arguments))
        except (OSError, boto.BotoCoreError, ResponseParserError, TransportError) as error:
            raise self._explain(error) from None
        if method in TAGGED and "ETag" not in answer:
            raise not_a_server(self.endpoint, "an S3 server")
        return answer

    async def _send(self, method: str, room: Room, arguments: dict[str, Any]) -> Answer:
        if hasattr(arguments.get("Body"), "seek"):
            arguments["Body"].seek(0)
        session = self._session()
        answer: Answer = await session.fs._call_s3(method, Bucket=self._bucket, **arguments)
        if stream := answer.get("Body"):
            with closing(stream):
                answer["Body"] = await _body(stream, room)
        return answer

    def _explain(self, error: Exception) -> OSError:
        if isinstance(error.__cause__, boto.ClientError):
            answer = error.__cause__.response
            status = answer.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
            return Refusal(status, *map(answer.get("Error", {}).get, ("Code", "Message")))
        if isinstance(error, boto.NoCredentialsError):
            self.forget_credentials()
            return VaultError(
                "no S3 credentials were found; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, "
                "or choose a profile with AWS_PROFILE"
            )
        if isinstance(error, boto.SSLError) or "CERTIFICATE_VERIFY_FAILED" in str(error):
            return VaultError(
                f"no trusted TLS connection to the S3 server at {self.endpoint}; "
                "check the endpoint, or name its certificate authority in AWS_CA_BUNDLE"
            )
        if isinstance(error, _BROKEN_CONNECTION):
            return unreachable(self.endpoint, error)
        if isinstance(error, ResponseParserError):
            return not_a_server(self.endpoint, "an S3 server")
        if isinstance(error, OSError):
            return error
        return VaultError(f"cannot use the S3 store: {' '.join(str(error).split())}")
