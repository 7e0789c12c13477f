"""Writing one S3 object: a single PUT, or a multipart upload that is completed on commit.

Ciphertext waits in unnamed temporary files, so memory grows with neither the file nor its parts.
"""

import errno
import io
import os
import sys
import tempfile
import time
from collections import deque
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import IO, Any

from ..errors import FileChanged
from .backend import PLAINLY, Buffer, Sink, Terms, os_error, temporary_key
from .background import begun
from .s3_answers import Answer, Refusal
from .s3_objects import Objects

FIRST_PART_SIZE = 8 << 20
MOST_PARTS = 10_000
_PARTS_OF_ONE_SIZE = 1_000
_FIXED_PART_SIZE = 50 << 20
_PARTS_IN_FLIGHT = 4
_IN_MEMORY = 1 << 19
_NOTE_RENEWED_AFTER = 3600
_WRITE_ID = "hackey-write"


def part_size(number: int) -> int:
    """Parts count from 1, and double in size so that 10,000 hold 7.8 TiB."""
    return FIRST_PART_SIZE << (number - 1) // _PARTS_OF_ONE_SIZE


class S3Sink(Sink):
    def __init__(self, objects: Objects, key: str) -> None:
        self._objects = objects
        self._client = objects.client
        self._key = key
        self._path = objects.path(key)
        self._write_id = os.urandom(16).hex()
        self._part: IO[bytes] = io.BytesIO()
        self._part_filled = 0
        self._parts_started = 0
        self._sending: deque[Future[Answer]] = deque()
        self._sent: list[Answer] = []
        self._upload_id = ""
        self._note = ""
        self._noted_at = 0.0

    def write(self, data: Buffer) -> None:
        view = memoryview(data)
        while view:
            room = self._part_size() - self._part_filled
            if not room:
                self._send_part()
                continue
            piece, view = view[:room], view[room:]
            self._part_filled += len(piece)
            try:
                if self._part_filled > _IN_MEMORY and isinstance(self._part, io.BytesIO):
                    held, self._part = self._part, tempfile.TemporaryFile()  # noqa: SIM115
                    self._part.write(held.getbuffer())
                self._part.write(piece)
                self._part.flush()
            except OSError as error:
                reason = f"Cannot stage the upload ({error.strerror}); set TMPDIR to another disk"
                raise OSError(errno.ENOSPC, reason) from None

    def _part_size(self) -> int:
        if (options := self._client.options).get("fixed_upload_size"):
            return int(options.get("default_block_size") or _FIXED_PART_SIZE)
        return part_size(self._parts_started + 1)

    def _metadata(self) -> dict[str, str]:
        theirs = (self._client.options.get("s3_additional_kwargs") or {}).get("Metadata", {})
        return {**theirs, _WRITE_ID: self._write_id}

    def _send_part(self) -> None:
        if self._parts_started == MOST_PARTS:
            raise OSError(errno.EFBIG, f"S3 takes {MOST_PARTS:,} parts at most; split the file")
        if not self._upload_id:
            self._upload_id = self._client.call(
                "create_multipart_upload", Key=self._path, Metadata=self._metadata()
            )["UploadId"]
        if time.time() - self._noted_at > _NOTE_RENEWED_AFTER:
            # The note's name says whose upload this is, so that a dead writer's can be told.
            self._note, self._noted_at = self._note or temporary_key(), time.time()
            text = f"{self._key}\n{self._upload_id}".encode()
            self._client.call("put_object", Key=self._objects.path(self._note), Body=text)
        self._collect(_PARTS_IN_FLIGHT - 1)
        part, self._part, self._part_filled = self._part, io.BytesIO(), 0
        self._parts_started += 1
        self._sending.append(begun(self._upload, self._parts_started, part))

    def _upload(self, number: int, part: IO[bytes]) -> Answer:
        with part:
            answer = self._client.call(
                "upload_part",
                Key=self._path,
                UploadId=self._upload_id,
                PartNumber=number,
                Body=part,
            )
        return {"PartNumber": number, "ETag": answer["ETag"]}

    def _collect(self, leave: int) -> None:
        while len(self._sending) > leave:
            self._sent.append(self._sending[0].result())  # a failed part stays, and fails again
            self._sending.popleft()

    def close(self) -> None:
        if self._upload_id and self._part_filled:
            self._send_part()
        self._collect(0)

    def close_in_parts(self) -> None:
        self._send_part()
        self.close()

    def commit(self, terms: Terms = PLAINLY) -> None:
        self.close()
        objects = self._objects
        condition = {}
        if terms.unchanged:
            condition = {"IfMatch": objects.unchanged_etag(self._key, terms.unchanged)}
        elif terms.exclusive:
            if objects.looks_first and objects.head(self._key):
                raise os_error(errno.EEXIST)
            condition = {"IfNoneMatch": "*"}
        try:
            self._finish(condition)
        except Refusal as refusal:
            if not self._has_landed():
                if terms.unchanged and refusal.status in (404, 412):
                    raise FileChanged from None
                if terms.exclusive and refusal.status == 412:
                    raise os_error(errno.EEXIST) from None
                if condition and refusal.code == "NoSuchUpload":
                    raise FileChanged from None  # S3 drops an upload that met a conflict
                raise
        self._upload_id = ""
        self.abort()

    def _finish(self, condition: dict[str, str]) -> None:
        arguments: dict[str, Any]
        if self._upload_id:
            method = "complete_multipart_upload"
            arguments = {"UploadId": self._upload_id, "MultipartUpload": {"Parts": self._sent}}
        else:
            method = "put_object"
            body = self._part.getvalue() if isinstance(self._part, io.BytesIO) else self._part
            arguments = {"Body": body, "Metadata": self._metadata()}
        self._objects.call_if(condition, method, Key=self._path, **arguments)

    def _has_landed(self) -> bool:
        """A request whose answer was lost fails its own condition when it is sent again."""
        with suppress(Refusal):
            found = self._objects.head(self._key) or {}
            return self._write_id in found.get("Metadata", {}).values()
        return False

    def abort(self) -> None:
        self._part.close()
        if sys.is_finalizing() or not self._client.can_wait():
            return  # the note stays, for `hackey check --repair`
        with suppress(OSError):
            if self._upload_id:
                wait(self._sending)  # a part that arrived after the abort would be kept
                self._objects.abort_upload(self._key, self._upload_id)
                self._upload_id = ""
            if self._note:
                self._objects.delete_object(self._objects.path(self._note))
                self._note = ""
