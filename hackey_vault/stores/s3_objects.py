"""Single S3 objects under a vault's prefix: looking, reading, and acting on a condition."""

import errno
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from ..errors import FileChanged, VaultError
from .backend import VERSION_SIZE, Buffer, Source, Traits, os_error
from .s3_client import CONCURRENCY, Answer, Client, Refusal

KEY_SIZE = 1024
NOT_IMPLEMENTED = 501
_RESUMES = 3


class Objects:
    looks_first = True

    def __init__(self, client: Client, prefix: str) -> None:
        self.client = client
        self.prefix = prefix
        self.traits = Traits(
            atomic_create=True, conditional_write=True, has_directories=False,
            concurrency=CONCURRENCY, max_key_size=KEY_SIZE - len(prefix.encode()),
        )  # fmt: skip

    def path(self, key: str) -> str:
        return self.prefix + key

    def head(self, key: str) -> Answer | None:
        try:
            return self.client.call("head_object", Key=self.path(key))
        except Refusal as refusal:
            if refusal.status != 404:
                raise
        return None

    def call_if(self, condition: dict[str, Any], method: str, **arguments: Any) -> None:
        """Make a request on a condition that the caller has just seen to hold."""
        try:
            self.client.call(method, **arguments, **condition)
        except Refusal as refusal:
            if not condition or refusal.status != NOT_IMPLEMENTED:
                raise
            if "IfNoneMatch" in condition:
                self.traits = self.traits._replace(atomic_create=False)
            else:
                self.traits = self.traits._replace(conditional_write=False)
            self.client.call(method, **arguments)

    def unchanged_etag(self, key: str, seen: Source) -> str:
        if not isinstance(seen, S3Source):
            raise FileChanged
        if self.looks_first and (self.head(key) or {}).get("ETag") != seen.etag:
            raise FileChanged
        return seen.etag

    def abort_upload(self, key: str, upload_id: str) -> None:
        try:
            self.client.call("abort_multipart_upload", Key=self.path(key), UploadId=upload_id)
        except Refusal as refusal:
            if refusal.status != 404:
                raise

    def delete_object(self, path: str) -> None:
        try:
            self.client.call("delete_object", Key=path)
        except Refusal as refusal:
            if refusal.status != 404:
                raise


def mtime_of(answer: Answer) -> int:
    """In whole seconds, as a listing may be more exact than a header."""
    return int(answer["LastModified"].timestamp()) * 10**9 if "LastModified" in answer else 0


class S3Source(Source):
    def __init__(self, objects: Objects, key: str, prefetch: int) -> None:
        self._client = objects.client
        self._path = objects.path(key)
        try:
            answer = self._get(0, max(prefetch, VERSION_SIZE), whole=True)
        except Refusal as refusal:
            if refusal.status not in (404, 416):
                raise
            empty = objects.head(key) if refusal.status == 416 else None  # it has no first byte
            if empty is None:
                raise os_error(errno.ENOENT) from None
            if empty["ContentLength"]:
                raise FileChanged from None
            answer = {**empty, "Body": b""}
        self.size = int(answer.get("ContentRange", "").partition("/")[2] or answer["ContentLength"])
        self.head, self.mtime_ns = answer["Body"], mtime_of(answer)
        self.etag: str = answer["ETag"]

    def version(self) -> bytes:
        return super().version() + self.etag.encode()

    def _get(self, start: int, end: int, *, whole: bool, **condition: str) -> Answer:
        most, span = end - start if whole else None, f"bytes={start}-{end - 1}"
        return self._client.call("get_object", most=most, Key=self._path, Range=span, **condition)

    def _get_same(self, start: int, end: int, *, whole: bool) -> Any:
        """Return the body of a range of this very version."""
        condition = {} if self._client.fs.local_expiry_check else {"IfMatch": self.etag}
        try:
            answer = self._get(start, end, whole=whole, **condition)
        except Refusal as refusal:
            if refusal.status in (404, 412, 416):
                raise FileChanged from None
            raise
        if answer["ETag"] == self.etag and ("ContentRange" in answer or not start):
            return answer["Body"]
        if not whole:
            answer["Body"].close()
        if answer["ETag"] != self.etag:
            raise FileChanged
        raise VaultError(f"the S3 server at {self._client.endpoint} does not serve ranges")

    def read(self, start: int, end: int) -> bytes:
        if end <= len(self.head):
            return self.head[start:end]
        data: bytes = self._get_same(start, end, whole=True)
        if len(data) != end - start:
            raise FileChanged
        return data

    def stream(self, start: int, end: int, step: int) -> Iterator[Buffer]:
        """One request however long the range, and another from where a broken one left off."""
        fruitless = 0
        while start < end and (size := min(step, end - start)) + start <= len(self.head):
            yield memoryview(self.head)[start : start + size]
            start += size
        while start < end:
            if fruitless == _RESUMES:
                raise VaultError(f"the S3 server at {self._client.endpoint} keeps breaking off")
            fruitless += 1
            with closing(self._get_same(start, end, whole=False)) as body:
                while (size := min(step, end - start)) and len(piece := body.read(size)) == size:
                    yield piece
                    start, fruitless = start + size, 0
