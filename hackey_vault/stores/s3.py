"""A vault on S3, or on a server that speaks its protocol.

An object appears whole or not at all, so writes go straight to their key, and the server checks
each condition. A directory is a prefix; the "dir/" objects that other tools make count as one.
"""

import errno
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from ..errors import FileChanged, UsageError
from .backend import (
    ABANDONED_AFTER,
    VERSION_SIZE,
    Backend,
    Item,
    Sink,
    Source,
    os_error,
)
from .prefixes import as_tree, directories_among
from .s3_answers import Answer, Refusal
from .s3_client import Client
from .s3_objects import KEY_SIZE, NOT_IMPLEMENTED, Objects, S3Source, mtime_of
from .s3_upload import S3Sink

_DELETED_AT_ONCE = 1000
_NOTE_SIZE = 4096
_UPLOAD = "?uploadId="
_OURS = ("charters/", "classes/", "manifests/")
_AMAZON = re.compile(r"s3[a-z0-9.-]*\.amazonaws\.com")


class S3Backend(Objects, Backend):
    def __init__(self, root: str, options: Mapping[str, Any]) -> None:
        bucket, _, prefix = root.strip("/").partition("/")
        if not bucket or "@" in bucket or ":" in bucket:
            raise UsageError(
                "an S3 vault is s3://BUCKET/PREFIX; credentials and the endpoint go in "
                "the AWS_ environment variables, or in `target_options`"
            )
        super().__init__(Client(bucket, options), prefix and prefix + "/")
        self.location = f"s3://{bucket}/{prefix}".rstrip("/")
        host = urlsplit(self.client.endpoint).hostname or ""
        if _AMAZON.fullmatch(host):  # there, a name means one bucket in every region
            self.traits = self.traits._replace(hides_below_files=False)
        else:
            self.location += f" ({self.client.endpoint})"
        self._placeholders: set[str] = set()
        self._keeps_empty_directories = False

    def _pages(self, key: str, **options: Any) -> Iterator[tuple[str, Answer | None]]:
        """Yield each object and common prefix below a directory, named from there."""
        prefix = self.path(key and key + "/")
        is_found = not key
        while len(prefix.encode()) <= KEY_SIZE:
            page = self.client.call("list_objects_v2", Prefix=prefix, **options)
            server = page["ResponseMetadata"]["HTTPHeaders"].get("server", "")
            self._keeps_empty_directories = server.startswith("SeaweedFS")
            entries = [(each["Prefix"], None) for each in page.get("CommonPrefixes", ())]
            for path, found in entries + [(each["Key"], each) for each in page.get("Contents", ())]:
                is_found = True
                if found and path.endswith("/") and not found["Size"]:
                    self._placeholders.add(path)
                yield path[len(prefix) :], found
            if not page.get("IsTruncated"):
                break
            options["ContinuationToken"] = page["NextContinuationToken"]
        if not is_found:
            raise os_error(errno.ENOENT)

    def list(self, key: str) -> Sequence[Item]:
        return [
            Item(name, False, found["Size"], mtime_of(found)) if found else Item(name[:-1], True)
            for name, found in self._pages(key, Delimiter="/")
            if name.strip("/")
        ]

    def subdirectories(self, key: str, most_requests: int) -> set[str] | None:
        names = (name for name, _ in self._pages(key, Delimiter="/"))
        return directories_among(names, most_requests)

    def walk(self, key: str) -> Iterator[Item]:
        found = self._pages(key)
        return as_tree(Item(name, False, of["Size"], mtime_of(of)) for name, of in found if of)

    def stat(self, key: str) -> Item:
        name = key.rpartition("/")[2]
        if found := self.head(key):
            return Item(name, False, found["ContentLength"], mtime_of(found))
        next(self._pages(key, MaxKeys=1), None)
        return Item(name, True)

    def open(self, key: str, prefetch: int = VERSION_SIZE) -> Source:
        return S3Source(self, key, prefetch)

    def create(self, key: str) -> Sink:
        return S3Sink(self, key)

    def require_unchanged(self, key: str, seen: Source) -> None:
        self.unchanged_etag(key, seen)

    def delete(self, key: str, unchanged: Source | None = None) -> None:
        condition = {"IfMatch": self.unchanged_etag(key, unchanged)} if unchanged else {}
        if not (unchanged or self.head(key)):  # S3 reports success for a key that is not there
            raise os_error(errno.ENOENT)
        try:
            self.call_if(condition, "delete_object", Key=self.path(key))
        except Refusal as refusal:
            if refusal.status not in (404, 412):
                raise
            if unchanged and self.head(key):  # else an earlier try, its answer lost, deleted it
                raise FileChanged from None

    def delete_many(self, keys: Sequence[str]) -> None:
        """Batches go in order. One has no order within it, so the last key goes alone."""
        paths = [self.path(key) for key in keys]
        for start in range(0, len(paths) - 1, _DELETED_AT_ONCE):
            self._delete_batch(paths[start : min(start + _DELETED_AT_ONCE, len(paths) - 1)])
        if paths:
            self.delete_object(paths[-1])

    def _delete_batch(self, paths: Sequence[str]) -> None:
        batch = {"Objects": [{"Key": path} for path in paths], "Quiet": True}
        try:
            errors = self.client.call("delete_objects", Delete=batch).get("Errors", ())
            failed = {error["Key"] for error in errors}
        except Refusal as refusal:
            if refusal.status not in (400, NOT_IMPLEMENTED):  # not every server takes batches
                raise
            failed = set(paths)
        for path in paths:
            if path in failed:
                self.delete_object(path)

    def remove_dir(self, key: str) -> None:
        """A directory is listed before it is removed, so its placeholder is known by now."""
        if self._keeps_empty_directories:  # it lists them, and deletes one only if it is empty
            for item in self.entries(key):
                if item.is_dir:
                    self.remove_dir(f"{key}/{item.name}")
        if (path := self.path(key + "/")) in self._placeholders or self._keeps_empty_directories:
            self.delete_object(path)
            self._placeholders.discard(path)

    def abandoned_writes(self) -> Sequence[str]:
        """The notes of writers that are gone, and uploads that have had no new part for a day."""
        found = [*super().abandoned_writes()]
        with suppress(Refusal):  # listing uploads takes a permission of its own
            for key, upload_id in self.uploads():
                if key.startswith(_OURS) and self._is_idle(self.path(key), upload_id):
                    found.append(key + _UPLOAD + upload_id)
        return found

    def uploads(self) -> Iterator[tuple[str, str]]:
        """The key and id of each that is unfinished."""
        for upload in self._paged("list_multipart_uploads", "Uploads", Prefix=self.prefix):
            yield upload["Key"][len(self.prefix) :], upload["UploadId"]

    def _is_idle(self, path: str, upload_id: str) -> bool:
        with suppress(Refusal):  # it was completed meanwhile
            parts = self._paged("list_parts", "Parts", Key=path, UploadId=upload_id)
            newest = max(map(mtime_of, parts), default=time.time_ns())
            return time.time() - newest / 1e9 > ABANDONED_AFTER
        return False

    def _paged(self, method: str, field: str, **arguments: Any) -> Iterator[Answer]:
        while True:
            page = self.client.call(method, **arguments)
            yield from page.get(field, ())
            if not page.get("IsTruncated"):
                return
            arguments |= {name[4:]: page[name] for name in page if name.startswith("Next")}

    def clear_abandoned_write(self, key: str) -> None:
        target, is_upload, upload_id = key.partition(_UPLOAD)
        if is_upload:
            self.abort_upload(target, upload_id)
            return
        with suppress(FileNotFoundError), self.open(key, _NOTE_SIZE) as note:
            # A vault copied from a disk may bring other temporary files, which name no upload.
            if note.head.isascii() and note.head.count(b"\n") == 1:
                self.abort_upload(*note.head.decode().split("\n"))
        self.delete_many([key])
