"""Single S3 objects under a vault's prefix: looking, reading, and acting on a condition."""

import errno
from collections.abc import Iterator
from typing import Any

from ..errors import FileChanged, VaultError
from .backend import VERSION_SIZE, Buffer, Source, Traits, os_error
from .ranges import fetch_ahead
from .s3_answers import Answer, Refusal, Room
from .s3_client import Client

KEY_SIZE = 1024
NOT_IMPLEMENTED = 501


class Objects:
    looks_first = True

    def __init__(self, client: Client, prefix: str) -> None:
        self.client = client
        self.prefix = prefix
        self.traits = Traits(
            atomic_create=True, conditional_write=True, has_directories=False,
            concurrency=16, max_key_size=KEY_SIZE - len(prefix.encode()),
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
            answer = self._get(0, max(prefetch, VERSION_SIZE))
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

    def _get(self, start: int, end: int, room: Room = 0, **condition: str) -> Answer:
        span = f"bytes={start}-{end - 1}"
        return self._client.call(
            "get_object", room=room or end - start, Key=self._path, Range=span, **condition
        )

    def read(self, start: int, end: int) -> bytes:
        return self.head[start:end] if end <= len(self.head) else self._get_same(start, end)

    def read_into(self, start: int, buffer: memoryview) -> memoryview:
        if (end := start + len(buffer)) <= len(self.head):
            return memoryview(self.head)[start:end]
        return memoryview(self._get_same(start, end, buffer))

    def _get_same(self, start: int, end: int, room: Room = 0) -> bytes:
        """Return a range of this very version."""
        condition = {} if self._client.options.get("local_expiry_check") else {"IfMatch": self.etag}
        try:
            answer = self._get(start, end, room, **condition)
        except Refusal as refusal:
            if refusal.status in (404, 412, 416):
                raise FileChanged from None
            raise
        data: bytes = answer["Body"]
        if answer["ETag"] != self.etag or len(data) != end - start:
            raise FileChanged
        if start and "ContentRange" not in answer:
            raise VaultError(f"the S3 server at {self._client.endpoint} does not serve ranges")
        return data

    def stream(self, start: int, end: int, step: int) -> Iterator[Buffer]:
        return fetch_ahead(self, start, end, step, is_lean=bool(self._client.direct))
