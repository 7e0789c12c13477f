"""`hackey serve` against `rclone serve webdav` over crypt, through one light client."""

import http.client
import os
import re
import subprocess
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from .frame import Bench, benchmark
from .samples import HACKEY, Sample, large_file
from .timing import GIB, MIB, Contender, Row, run


class Server:
    """One file on a running server."""

    def __init__(self, pid: int, url: str, source: Path) -> None:
        self._pid, self._url, self._source = pid, urlsplit(url), source
        self._size = source.stat().st_size

    def uploading(self) -> Contender:
        return Contender(self._put, prepare=self._delete, server=lambda: self._pid)

    def downloading(self) -> Contender:
        return Contender(self._get, server=lambda: self._pid)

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


@benchmark("rclone", room=3 * GIB)
def serve_large(bench: Bench) -> Iterator[Row]:
    size = bench.scale * GIB
    sample, source = Sample(bench.home / "ours"), large_file(bench.home / "source", size)
    (bench.home / "crypt").mkdir()
    rclone = ["rclone", "--config", os.devnull, "serve", "webdav", ":crypt:", "--addr=127.0.0.1:0"]
    crypt = {
        **os.environ,
        "RCLONE_CRYPT_REMOTE": str(bench.home / "crypt"),
        "RCLONE_CRYPT_PASSWORD": run("rclone", "obscure", "throwaway").decode().strip(),
    }
    with (
        serving([HACKEY, "serve"], sample.env(), "c0/large", source) as ours,
        serving(rclone, crypt, "large", source) as theirs,
    ):
        servers = {"ours": ours, "rclone serve webdav, crypt": theirs}.items()
        uploads = {name: each.uploading() for name, each in servers}
        yield from bench.rows(f"`serve`: upload {bench.scale} GiB", uploads, fills=size)
        downloads = {name: each.downloading() for name, each in servers}
        yield from bench.rows(f"`serve`: download {bench.scale} GiB", downloads)
