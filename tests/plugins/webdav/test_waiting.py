"""How long the server waits for a client."""

import socket
import threading
import time
from contextlib import contextmanager

from hackey_webdav import server as serving

LARGE = bytes(range(256)) * (1 << 17)  # more than the sockets' buffers hold
REQUEST = b"GET / HTTP/1.1\r\nConnection: close\r\n\r\n"


def application(environ, start_response):
    start_response("200 OK", [("Content-Length", str(len(LARGE)))])
    yield LARGE


@contextmanager
def connected():
    with serving.Server(0) as server:
        threading.Thread(target=server.serve, args=(application, 0.01)).start()
        try:
            with socket.create_connection((serving.ADDRESS, server.port), timeout=30) as client:
                yield server, client
        finally:
            server.shutdown()


def test_a_client_may_pause_in_asking_and_in_reading(monkeypatch):
    monkeypatch.setattr(serving, "_GLANCE", 0.01)
    with connected() as (_, client), client.makefile("rb") as answer:
        for piece in (REQUEST[:5], REQUEST[5:]):
            client.sendall(piece)
            time.sleep(0.1)
        assert answer.read().partition(b"\r\n\r\n")[2] == LARGE


def test_a_client_that_stays_silent_is_dropped(monkeypatch):
    monkeypatch.setattr(serving, "_SILENCE", 0.01)
    with connected() as (_, client):
        assert client.recv(1) == b""


def test_closing_needs_no_shutdown_to_wake_a_thread(monkeypatch):
    """On Windows, shutting a socket down wakes none."""
    monkeypatch.setattr(socket.socket, "shutdown", lambda *_: None)
    with connected() as (server, client), client.makefile("rb") as answer:
        client.sendall(REQUEST)
        assert answer.readline() == b"HTTP/1.1 200 OK\r\n"
        server.shutdown()
        (closing := threading.Thread(target=server.server_close)).start()
        closing.join(30)
        assert not closing.is_alive() and len(answer.read()) < len(LARGE)
