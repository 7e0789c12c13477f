"""A vault on a WebDAV server. webdav4 turns options into a client, and parses listings."""

import errno
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import IO, Any, cast
from urllib.parse import quote

import httpx
from webdav4.multistatus import parse_multistatus_response

from ..errors import UsageError
from .backend import TEMPORARY_DIR, VERSION_SIZE, Item, Source, Traits, os_error, temporary_key
from .ranges import RangeSource, Stamp
from .staged import Guard, StagedBackend, Writer
from .web import (
    Refusal,
    bad_credentials,
    header_time,
    not_a_server,
    public_address,
    retrying,
    unreachable,
)

Body = IO[bytes] | bytes | None

_IN_MEMORY = 1 << 19
_LOCKS = 64
_PROPERTIES = (
    b'<?xml version="1.0"?><propfind xmlns="DAV:"><prop>'
    b"<resourcetype/><getcontentlength/><getlastmodified/></prop></propfind>"
)


def client_options(options: Mapping[str, Any]) -> dict[str, Any]:
    if not (options.get("client") or str(options.get("base_url")).startswith(("http:", "https:"))):
        raise UsageError(
            "a WebDAV vault is webdav://PATH, with the server's https:// address in "
            "FSSPEC_WEBDAV_BASE_URL, or as `base_url` in `target_options`"
        )
    auth = options.get("auth")  # fsspec's configuration is JSON, which has no tuples
    if isinstance(auth, list | str):
        auth = tuple(auth.split(":", 1) if isinstance(auth, str) else auth)
    return {"base_url": "", "timeout": 60, **options, "auth": auth}


class WebdavBackend(StagedBackend):
    traits = Traits(atomic_create=True, atomic_replace=False, concurrency=8)

    def __init__(self, fs: Any, root: str) -> None:
        self._http: httpx.Client = fs.client.http
        base = fs.client.base_url
        self._address = public_address(str(base))
        if base.username and not self._http.auth:
            self._http.auth = httpx.BasicAuth(base.username, base.password)
        self._names = [name for name in root.split("/") if name]
        self.location = f"webdav://{'/'.join(self._names)} ({self._address})"
        self._locks = [Guard() for _ in range(_LOCKS)]

    def lock_of(self, key: str) -> Guard:
        return self._locks[hash(key) % _LOCKS]

    def _url(self, key: str) -> str:
        return f"{self._address}/{quote('/'.join([*self._names, key]))}"

    def request(self, method: str, url: str, body: Body = None, **headers: str) -> httpx.Response:
        return retrying(partial(self._send, method, url, body, **headers))

    def _send(self, method: str, url: str, body: Body = None, **headers: str) -> httpx.Response:
        if body is not None and not isinstance(body, bytes):
            body.seek(0)
        is_read = method in ("GET", "PROPFIND")  # a redirected change may turn into a mere GET
        try:
            answer = self._http.request(
                method, url, content=body, headers=headers, follow_redirects=is_read
            )
        except httpx.HTTPError as error:
            raise unreachable(self._address, error) from None
        if answer.status_code == 401:
            raise bad_credentials(self._address)
        if answer.status_code in (404, 409):  # the second, if its directory is missing
            raise os_error(errno.ENOENT)
        if not answer.is_success or (answer.status_code == 207 and not is_read):
            raise Refusal(answer.status_code, answer.reason_phrase)
        return answer

    def _require_parent(self, key: str) -> None:
        """Each server has words of its own for a directory that is missing, or is a file."""
        if (parent := key.rpartition("/")[0]) and not self.stat(parent).is_dir:
            raise os_error(errno.ENOTDIR) from None

    def _properties(self, key: str, depth: str) -> list[Item]:
        """What is at `key` comes first."""
        try:
            answer = self.request("PROPFIND", self._url(key), _PROPERTIES, Depth=depth)
            found = parse_multistatus_response(answer).responses.values()
        except Refusal as refusal:
            if refusal.status in (400, 405):
                self._require_parent(key)
            raise
        except (AssertionError, SyntaxError, ValueError):
            found = ()
        items = []
        for each in sorted(found, key=lambda each: len(each.path_norm)):
            is_dir, size = bool(each.properties.collection), each.properties.content_length or 0
            mtime_ns = header_time(each.properties.raw["modified"])
            name = each.path_norm.rpartition("/")[2]
            items.append(Item(name, is_dir, 0 if is_dir else size, mtime_ns))
        if not items:
            raise not_a_server(self._address, "a WebDAV server")
        return items

    def make_root(self) -> None:
        for depth in range(1, len(self._names) + 1):
            with suppress(Refusal):  # it is there, or the first write will say what is wrong
                self.request("MKCOL", f"{self._address}/{quote('/'.join(self._names[:depth]))}/")

    def list(self, key: str) -> Sequence[Item]:
        own, *entries = self._properties(key, "1")
        if not own.is_dir:
            raise os_error(errno.ENOTDIR)
        return entries

    def stat(self, key: str) -> Item:
        return self._properties(key, "0")[0]

    def open(self, key: str, prefetch: int = VERSION_SIZE) -> Source:
        return RangeSource(partial(self._fetch, key), prefetch)

    def _fetch(self, key: str, start: int, end: int) -> tuple[Stamp, bytes]:
        headers = {"Range": f"bytes={start}-{end - 1}", "Accept-Encoding": "identity"}
        try:
            answer = self.request("GET", self._url(key), None, **headers)
        except Refusal as refusal:
            if (item := self.stat(key)).is_dir:
                raise os_error(errno.EISDIR) from None
            if refusal.status != 416:  # the file ends before the range
                raise
            return Stamp(item.size, item.mtime_ns, ""), b""
        data, size = answer.content, answer.headers.get("Content-Range", "").rpartition("/")[2]
        if not size.isdigit():  # all of a file, or a page about a directory
            if self.stat(key).is_dir:
                raise os_error(errno.EISDIR)
            data, size = data[start:end], str(len(data))
        tag = answer.headers.get("ETag", "").removeprefix("W/")
        return Stamp(int(size), header_time(answer.headers.get("Last-Modified")), tag), data

    def writer(self, key: str) -> Writer:
        return _Upload(self, self._url(key))

    def drop(self, writer: Writer) -> None:
        cast(_Upload, writer).drop()

    def _move(self, key: str, new_key: str, overwrite: str) -> None:
        if overwrite == "T":  # a server deletes the target before it looks for the source
            self.require_no_directory(new_key)
            self.stat(key)
        try:
            headers = {"Destination": self._url(new_key), "Overwrite": overwrite}
            answer = self._send("MOVE", self._url(key), None, **headers)
        except Refusal as refusal:
            if refusal.status == 412:
                raise os_error(errno.EEXIST) from None
            self._require_parent(new_key.rstrip("/"))
            raise
        if answer.status_code == 200 and answer.content:  # a proxy's login page
            raise not_a_server(self._address, "a WebDAV server")

    def move(self, key: str, new_key: str, exclusive: bool) -> None:
        try:
            retrying(partial(self._move, key, new_key, "F"))
        except FileExistsError:
            if exclusive:
                raise
            retrying(partial(self._move, key, new_key, "T"))

    def remove_file(self, key: str) -> None:
        self.request("DELETE", self._url(key))

    def make_dir(self, key: str) -> None:
        if self.find(key):  # not every server minds
            raise os_error(errno.EEXIST)
        try:
            self.request("MKCOL", self._url(key + "/"))
        except Refusal:
            if self.find(key):
                raise os_error(errno.EEXIST) from None
            self._require_parent(key)
            raise

    def remove_dir(self, key: str) -> None:
        """A server deletes all that a directory holds, so it first goes where nobody adds to it."""
        if self.list(key):
            raise os_error(errno.ENOTEMPTY)
        self.make_dirs(TEMPORARY_DIR)
        aside = temporary_key()
        retrying(partial(self._move, key + "/", aside + "/", "F"))
        if self.list(aside):
            try:
                retrying(partial(self._move, aside + "/", key + "/", "F"))
            except OSError:
                reason = f"A file arrived meanwhile; on the server, move all in {aside} to {key}"
                raise OSError(errno.EIO, reason) from None
            raise os_error(errno.ENOTEMPTY)
        self.request("DELETE", self._url(aside + "/"))


class _Upload:
    """Some servers store nothing of a body whose length is not given, so it is gathered first."""

    def __init__(self, backend: WebdavBackend, url: str) -> None:
        self._backend = backend
        self._url = url
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115

    def write(self, data: bytes) -> None:
        try:
            self._file.write(data)
        except OSError as error:
            reason = f"Cannot stage the upload ({error.strerror}); set TMPDIR to another disk"
            raise OSError(errno.ENOSPC, reason) from None

    def drop(self) -> None:
        self._file.close()

    def close(self) -> None:
        with self._file as file:
            is_small = file.tell() <= _IN_MEMORY
            file.seek(0)
            body = file.read() if is_small else file
            put = partial(self._backend.request, "PUT", self._url, body)
            try:
                put()
            except (FileNotFoundError, Refusal):
                self._backend.make_dirs(TEMPORARY_DIR)
                put()
