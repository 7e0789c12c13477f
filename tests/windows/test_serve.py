"""`hackey serve`, by HTTP on loopback."""

import os
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import quote, urlsplit

import pytest

from .machine import NOT_TEXT, UNICODE, hackey, press_ctrl_c, random_bytes, running, wait_until


class Server:
    def __init__(self, process):
        self.process = process
        self.url = urlsplit(process.stdout.readline().decode().strip())
        assert self.url.hostname == "127.0.0.1", process.stderr.read()

    def connect(self):
        return closing(HTTPConnection(self.url.netloc, timeout=60))

    def href(self, path):
        return self.url.path + quote(path)

    def ask(self, method, path, body=None, **headers):
        with self.connect() as connection:
            connection.request(method, self.href(path), body, headers)
            response = connection.getresponse()
            return response.status, response.read()


@pytest.fixture
def server(org):
    with running("serve") as process:
        yield Server(process)


def test_files_are_uploaded_downloaded_renamed_and_deleted(org, server):
    large, path = random_bytes(20), f"eng/d/{UNICODE}"
    assert server.ask("MKCOL", "eng/d")[0] == 201
    assert server.ask("PUT", path, NOT_TEXT)[0] == 201
    assert server.ask("PUT", path, large)[0] == 204
    assert server.ask("GET", path) == (200, large)
    assert server.ask("GET", path, Range="bytes=70000-70009") == (206, large[70000:70010])
    assert UNICODE in server.ask("PROPFIND", "eng/d", Depth="1")[1].decode()
    status, page = server.ask("GET", "eng/d/", Accept="text/html")
    assert status == 200 and b"<html" in page
    assert server.ask("MOVE", path, Destination=server.href("eng/d/CON"))[0] == 201
    assert server.ask("MOVE", "eng/d", Destination=server.href("audit/e"))[0] == 201
    assert org.fs().find("") == ["audit/e/CON"] and org.fs().cat("audit/e/CON") == large
    assert server.ask("DELETE", "audit/e")[0] == 204
    assert server.ask("GET", "audit/e/CON")[0] == 404
    assert server.ask("PUT", "board/a", b"x")[0] == 403
    assert "choose another" in hackey("serve", "--port", server.url.port, code=1).err


def test_ctrl_c_stops_it_and_clears_an_unfinished_upload(org, server):
    org.fs().pipe("audit/large", random_bytes(20))
    with server.connect() as idle, server.connect() as stalled, server.connect() as uploading:
        stalled.request("GET", server.href("audit/large"))
        download = stalled.getresponse()
        assert download.status == 200
        idle.request("OPTIONS", server.href(""))
        idle.getresponse().read()
        headers = {"Content-Length": str(1 << 30)}
        uploading.request("PUT", server.href("eng/cut"), random_bytes(20), headers)
        wait_until(lambda: os.listdir("vault/tmp"))
        press_ctrl_c(server.process)
        assert server.process.wait(30) == 0
    assert b"Traceback" not in server.process.stderr.read()
    assert org.fs().ls("eng") == [] == os.listdir("vault/tmp")
