"""A WSGI server on the standard library's HTTP parser. It logs nothing: requests hold the secret.

The usual ones do not suit plaintext. Waitress spools a body to disk. Cheroot holds a whole chunk
or a whole refused body in memory, and ends a body that was cut short as if it were complete.
"""

import re
import socket
import sys
import threading
import time
from collections.abc import Callable, Generator
from contextlib import closing
from email.errors import MissingHeaderBodySeparatorDefect
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from io import BufferedReader, RawIOBase
from socketserver import ThreadingTCPServer
from typing import Any

from hackey_vault import VaultError

from .statuses import BrokenRequest, Environ, Headers, StartResponse

ADDRESS = "127.0.0.1"
_SILENCE = 300.0
_LINGER = 30.0
_GLANCE = 0.25
_LONGEST_LINE = 4096
_CHUNK_START = re.compile(rb"([0-9a-fA-F]{1,16})[ \t]*(;[^\r\n]*)?\r\n")

Application = Callable[[Environ, StartResponse], Generator[bytes, None, None]]


class _Wire(RawIOBase):
    """A connection's socket, which gives up when the client falls silent or the server closes.

    It waits in short spells, because on Windows shutting a socket down does not wake a thread
    that is waiting on it.
    """

    def __init__(self, connection: socket.socket, server_closing: threading.Event) -> None:
        connection.settimeout(_GLANCE)
        self._connection, self._server_closing = connection, server_closing
        self.patience = _SILENCE

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._wait_for(self._connection.recv_into, buffer)

    def write(self, data: Any) -> int:
        """Send all of it."""
        view, sent = memoryview(data), 0
        while sent < len(view):
            sent += self._wait_for(self._connection.send, view[sent:])
        return sent

    def _wait_for(self, transfer: Callable[[memoryview], int], buffer: memoryview) -> int:
        deadline = time.monotonic() + self.patience
        while not self._server_closing.is_set():
            try:
                return transfer(buffer)
            except TimeoutError as error:
                if error.errno or time.monotonic() > deadline:  # with one, TCP itself gave up
                    raise
        raise ConnectionAbortedError


class _Stream(BufferedReader):
    def readline(self, size: int | None = -1) -> bytes:
        """The HTTP parser would take the end of the connection for the end of the headers."""
        line = super().readline(size)
        if not line.endswith(b"\n") and len(line) != size:
            raise ConnectionAbortedError
        return line


class Body:
    """A request's content. It ends only where the client said that it would."""

    def __init__(
        self, stream: _Stream, size: int | None, invite: Callable[[], object] | None
    ) -> None:
        """Without a `size` it comes in chunks. `invite` tells a client that waits to send it."""
        self._stream = stream
        self._invite = invite
        self._is_chunked = size is None
        self._left = size or 0
        self.is_read = size == 0

    def readinto(self, buffer: memoryview) -> int:
        """Fill the buffer, unless the content ends first."""
        filled = 0
        try:
            if self._invite and not self.is_read:
                self._invite()
                self._invite = None
            while filled < len(buffer) and not self.is_read:
                if self._left:
                    filled += self._read_piece(buffer[filled : filled + self._left])
                else:
                    self._start_chunk()
        except OSError:
            raise BrokenRequest("its content was cut short") from None
        return filled

    def _read_piece(self, buffer: memoryview) -> int:
        if self._stream.readinto(buffer) < len(buffer):
            raise BrokenRequest("its content was cut short")
        self._left -= len(buffer)
        if not self._left:
            if self._is_chunked and self._stream.read(2) != b"\r\n":
                raise BrokenRequest("a chunk does not end where it should")
            self.is_read = not self._is_chunked
        return len(buffer)

    def _start_chunk(self) -> None:
        start = _CHUNK_START.fullmatch(self._stream.readline(_LONGEST_LINE))
        if not start:
            raise BrokenRequest("a chunk has no size")
        self._left = int(start[1], 16)
        if not self._left:
            while self._stream.readline(_LONGEST_LINE) != b"\r\n":  # trailers
                pass
            self.is_read = True


class _Connection(BaseHTTPRequestHandler):
    server: "Server"
    rfile: _Stream
    wfile: _Wire  # type: ignore[assignment]
    protocol_version = "HTTP/1.1"

    def setup(self) -> None:
        self.connection = self.request
        self.connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self.wfile = _Wire(self.connection, self.server.closing)
        self.rfile = _Stream(self.wfile)

    def __getattr__(self, name: str) -> Callable[[], None]:
        if name.startswith("do_"):
            return self._answer
        raise AttributeError(name)

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def handle_expect_100(self) -> bool:
        """`Body` answers it, so that an upload can be refused before it is sent."""
        return True

    def send_error(self, code: int, message: str | None = None, explain: str | None = None) -> None:
        """For what is not HTTP. Unlike the base class, it repeats nothing of the request."""
        self.close_connection = True
        headers = [("Content-Length", "0"), ("Cache-Control", "no-store")]
        self._send_head(f"{code} {HTTPStatus(code).phrase}", headers)

    def _body(self) -> Body | None:
        """None if it is not certain where the content ends."""
        if any(isinstance(each, MissingHeaderBodySeparatorDefect) for each in self.headers.defects):
            return None  # the parser has dropped a bad header, and all that followed it
        sizes = self.headers.get_all("Content-Length", [])
        codings = [each.strip().lower() for each in self.headers.get_all("Transfer-Encoding", [])]
        if codings == ["chunked"] and not sizes:
            size = None
        elif not codings and re.fullmatch("[0-9]{1,19}", text := ",".join(sizes or "0").strip()):
            size = int(text)
        else:
            return None
        is_waiting = self.headers.get("Expect", "").lower() == "100-continue"
        return Body(self.rfile, size, self._invite if is_waiting else None)

    def _invite(self) -> None:
        self.wfile.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def _environ(self, body: Body) -> Environ:
        environ = {"REQUEST_METHOD": self.command, "REQUEST_URI": self.path, "wsgi.input": body}
        for name, value in self.headers.items():
            if "_" not in name:
                key = f"HTTP_{name.upper().replace('-', '_')}"
                environ[key] = f"{environ[key]}, {value}" if key in environ else value.strip(" \t")
        return environ

    def _answer(self) -> None:
        body = self._body()
        if body is None:
            self.send_error(HTTPStatus.BAD_REQUEST)
            self._linger()
            return
        is_chunked = False

        def start_response(status: str, headers: Headers) -> None:
            nonlocal is_chunked
            is_old = self.request_version != "HTTP/1.1"
            self.close_connection |= is_old or not body.is_read
            if status.startswith(("204", "304")):
                headers = [header for header in headers if header[0] != "Content-Length"]
            elif not is_old and "Content-Length" not in dict(headers):
                headers = [*headers, ("Transfer-Encoding", "chunked")]
                is_chunked = self.command != "HEAD"
            self._send_head(status, headers)

        # An error from here on ends the connection short of what the client was told to expect.
        with closing(self.server.app(self._environ(body), start_response)) as pieces:
            for piece in pieces:
                if self.command == "HEAD":
                    break
                if piece:
                    self.wfile.write(b"%x\r\n%b\r\n" % (len(piece), piece) if is_chunked else piece)
        if is_chunked:
            self.wfile.write(b"0\r\n\r\n")
        if not body.is_read:
            self._linger()

    def _send_head(self, status: str, headers: Headers) -> None:
        fields = {"Date": self.date_time_string(), **dict(headers)}
        if self.close_connection:
            fields["Connection"] = "close"
        lines = [f"HTTP/1.1 {status}", *(f"{name}: {value}" for name, value in fields.items())]
        self.wfile.write("\r\n".join([*lines, "", ""]).encode("ascii"))

    def _linger(self) -> None:
        """Closing on unread data resets the connection, and the client would miss the answer."""
        self.connection.shutdown(socket.SHUT_WR)
        self.wfile.patience = _LINGER
        until, waste = time.monotonic() + _LINGER, bytearray(1 << 16)
        while time.monotonic() < until and self.wfile.readinto(waste):
            pass


class Server(ThreadingTCPServer):
    """Closing it breaks off the requests under way, and waits for them to clear up."""

    app: Application
    request_queue_size = 128

    def __init__(self, port: int) -> None:
        self.closing = threading.Event()
        try:
            super().__init__((ADDRESS, port), _Connection)
        except OSError as error:
            raise VaultError(
                f"cannot listen on port {port}: {error.strerror}; choose another with --port"
            ) from None
        self.port: int = self.server_address[1]

    def server_bind(self) -> None:
        if sys.platform == "win32":  # where another user could otherwise bind the same port
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_EXCLUSIVEADDRUSE, 1)
        else:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        super().server_bind()

    def serve(self, app: Application, poll_interval: float = 0.5) -> None:
        self.app = app
        self.serve_forever(poll_interval)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """The client has gone, or the application has already said what went wrong."""

    def server_close(self) -> None:
        self.closing.set()
        super().server_close()
