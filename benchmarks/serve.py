"""`hackey serve` against `rclone serve webdav` over crypt, through one client for both."""

import http.client
import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from .frame import Bench, benchmark
from .program import HACKEY
from .samples import Sample, large_file, small_files
from .timing import GIB, MIB, Contender, Row, run

if TYPE_CHECKING:
    from playwright.sync_api import Page

_RCLONE = ["rclone", "--config", os.devnull]
_SERVE_CRYPT = [*_RCLONE, "serve", "webdav", ":crypt:", "--addr=127.0.0.1:0"]
_OFFLINE = [
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


class Server:
    """One file or folder on a running server."""

    def __init__(self, pid: int, url: str, source: Path) -> None:
        self._pid, self._url, self._source = pid, urlsplit(url), source
        self._size = source.stat().st_size

    def uploading(self) -> Contender:
        return Contender(self._put, prepare=self._delete, server=lambda: self._pid)

    def downloading(self) -> Contender:
        return Contender(self._get, server=lambda: self._pid)

    def browsing(self, page: "Page", last_name: str) -> Contender:
        """From asking for a folder until its last file is on the screen."""

        def show() -> None:
            page.goto(self._url.geturl(), wait_until="domcontentloaded")
            page.locator("#list .row, tr.file").first.wait_for()
            page.keyboard.press("End")
            page.locator(f'a[href$="{last_name}"]').wait_for()

        return Contender(show, finish=lambda: page.goto("about:blank"), server=lambda: self._pid)

    def _connect(self) -> closing[http.client.HTTPConnection]:
        return closing(http.client.HTTPConnection(self._url.netloc))

    def _put(self) -> None:
        with self._connect() as connection, open(self._source, "rb") as file:
            connection.request("PUT", self._url.path, headers={"Content-Length": str(self._size)})
            connection.sock.sendfile(file)
            assert connection.getresponse().status == 201

    def _get(self) -> None:
        with self._connect() as connection:
            connection.request("GET", self._url.path)
            response, buffer = connection.getresponse(), bytearray(MIB)
            assert sum(iter(partial(response.readinto, buffer), 0)) == self._size

    def _delete(self) -> None:
        with self._connect() as connection:
            connection.request("DELETE", self._url.path)
            assert connection.getresponse().status in (204, 404)


@contextmanager
def serving(words: list[object], env: dict[str, str], path: str, source: Path) -> Iterator[Server]:
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(list(map(str, words)), env=env, **output) as process:
        try:
            urls = (re.search(r"http://127\.0\.0\.1:[\w/]+", line) for line in process.stdout)
            yield Server(process.pid, next(filter(None, urls))[0] + path, source)
        finally:
            process.terminate()


def _crypt(home: Path) -> dict[str, str]:
    """The environment in which rclone's ":crypt:" is a new folder."""
    (home / "crypt").mkdir()
    return {
        **os.environ,
        "RCLONE_CRYPT_REMOTE": str(home / "crypt"),
        "RCLONE_CRYPT_PASSWORD": run("rclone", "obscure", "throwaway").decode().strip(),
    }


@benchmark("rclone", room=3 * GIB)
def serve_large(bench: Bench) -> Iterator[Row]:
    size = bench.scale * GIB
    sample, source = Sample(bench.home / "ours"), large_file(bench.home / "source", size)
    with (
        serving([HACKEY, "serve"], sample.env(), "c0/large", source) as ours,
        serving(_SERVE_CRYPT, _crypt(bench.home), "large", source) as theirs,
    ):
        servers = {"ours": ours, "rclone serve webdav, crypt": theirs}.items()
        uploads = {name: each.uploading() for name, each in servers}
        yield from bench.rows(f"`serve`: upload {bench.scale} GiB", uploads, fills=size)
        downloads = {name: each.downloading() for name, each in servers}
        yield from bench.rows(f"`serve`: download {bench.scale} GiB", downloads)


@benchmark("rclone", "chromium", scales=False, room=GIB, slow=True)
def serve_page(bench: Bench) -> Iterator[Row]:
    from playwright.sync_api import sync_playwright

    count, sample, crypt = 50_000, Sample(bench.home / "ours"), _crypt(bench.home)
    source = small_files(bench.home / "source", count, in_each=count) / "folder-0000"
    sample.hackey("top", "put", "-r", source, "c0/many")
    run(*_RCLONE, "copy", source, ":crypt:many", env=crypt)
    with (
        serving([HACKEY, "serve"], sample.env(), "c0/many/", source) as ours,
        serving(_SERVE_CRYPT, crypt, "many/", source) as theirs,
        sync_playwright() as playwright,
        playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=_OFFLINE
        ) as browser,
    ):
        page, last_name = browser.new_page(), max(os.listdir(source))
        page.set_default_timeout(600_000)
        servers = {"ours": ours, "rclone serve webdav, crypt": theirs}.items()
        browsing = {name: each.browsing(page, last_name) for name, each in servers}
        yield from bench.rows(f"`serve`: show a folder of {count:,} files in Chromium", browsing)
