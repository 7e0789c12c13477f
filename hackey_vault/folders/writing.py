"""Files on their way into the store. Nothing of one is seen before its commit."""

import errno
import os
import time
import warnings
from collections.abc import Callable
from typing import Self, TypeVar

from ..errors import FileChanged
from ..format.body import encrypt_whole
from ..format.header import Attributes, Header
from ..format.names import Path
from ..format.stamp import Stamp
from ..identity.keys import Secret
from ..stores.backend import Buffer, Source, Terms, times
from .blame import Blame, failure
from .body import BodyWriter
from .commit import (
    REWRITING,
    WRITING,
    Cause,
    Event,
    Folder,
    KeysChanged,
    Put,
    after_landing,
    commit,
)
from .content import StoredFile, version_in
from .keeping import stamp_after_edit
from .signed import SignedWriter, signed_whole

R = TypeVar("R")

_LONG_AGO = float("-inf")


class Staged(Secret):
    """Stored bytes on their way to a path. Leaving a `with` block drops them unless committed."""

    def __init__(
        self, folder: Folder, path: Path, header: Header, cause: Cause, stamp: Stamp | None = None
    ) -> None:
        self.stamp = stamp
        self.folder, self.path, self.header, self.cause = folder, path, header, cause
        self.name = folder.plain(path)
        self.blame = Blame(self.name)
        if not path:
            raise failure(errno.EISDIR, self.name)
        with self.blame:
            self.sink = folder.backend.create(folder.stored_path(path))
        self.pid = os.getpid()
        self.sealed_header = self.version = b""
        self.looked_at = _LONG_AGO
        self.can_be_redone = self.is_small = False
        self.keeps_epoch = False
        """Whether it is a copy under its original's file key, which says who may know that key."""

    def seal(self, attributes: Attributes, terms: Terms, stored_ns: int | None = None) -> Terms:
        """Seal the header, and return the terms on which the store is to commit the file.

        A modification time that the caller asked for goes only into the header. The stored file
        keeps a time of its own, by which mirroring tools see that it changed.
        """
        if self.folder.keys.record.keep.since and not self.stamp:
            self.stamp = self._new_stamp(terms)
        own_ns = terms.mtime_ns
        if own_ns is None and self.folder.backend.traits.advances_mtime:
            own_ns = stored_ns = times.own_time_now()
        elif own_ns is None and (self.header.is_signed or self.stamp):  # these hold their time
            own_ns = time.time_ns()
        self.sealed_header = self.header.seal(self.path, attributes.dated(own_ns), self.stamp)
        return terms._replace(mtime_ns=stored_ns)

    def _new_stamp(self, terms: Terms) -> Stamp:
        """Return the stamp that identifies this state of the file in a class that keeps versions.

        An edit commits only if the live file is unchanged, so its stamp can follow from that one.
        """
        if self.cause.event is Event.EDIT and terms.unchanged:
            return stamp_after_edit(self.folder, terms.unchanged)
        # Keeping may begin during a rewrite, which leaves the file as old as it was.
        now = 0 if self.cause.event is Event.REWRITE else time.time_ns()
        return Stamp.new(self.folder.keys.author, now)

    def commit(self, terms: Terms) -> None:
        put = Put(
            self.sink, terms, self.sealed_header, self.version, self.header.epoch_salt,
            self.can_be_redone, self.looked_at, self.stamp, self.is_small,
        )  # fmt: skip
        if not commit(self.folder, self.path, put, self.cause) and not self.keeps_epoch:
            with after_landing(self.folder, self.path):
                self._encrypt_landed_again()

    def _encrypt_landed_again(self) -> None:
        """Bring the stored file into the newest epoch, unless someone has replaced it since."""
        backend, stored_path = self.folder.backend, self.folder.stored_path(self.path)
        while True:
            try:
                with backend.open(stored_path) as source:
                    if version_in(source.head) == self.version:
                        file = self.opened(source)
                        terms = Terms(unchanged=source, durable=True, mtime_ns=file.mtime_ns)
                        self.copy_again(file, terms, REWRITING)
                return
            except FileChanged:  # perhaps only in its mode
                continue
            except FileNotFoundError:
                self.folder.renewed(self.path)  # which raises if it is the class that has gone
                return

    def opened(self, source: Source) -> StoredFile:
        """Read what was written here, under the keys that it was written with."""
        header = Header.open(self.folder.keys, source.head)
        remote = self.folder.backend.traits.remote
        return StoredFile(self.name, source, header, header.slot_of(self.path), remote)

    def copy_again(self, file: StoredFile, terms: Terms, cause: Cause) -> None:
        folder = self.folder.renewed(self.path)
        with NewFile(
            folder, self.path, file.attributes, terms, cause, stamp=file.header.stamp
        ) as new:
            new.copy(file)
            new.commit()
        self.version, self.header = new.version, new.header

    def discard(self) -> None:
        if os.getpid() == self.pid:  # after a fork, the file is still the parent's
            self.sink.abort()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.discard()


def time_after(folder: Folder, original: Source | None) -> int | None:
    """Return the stored time for a copy of `original`, or None to leave it to the store.

    The time must differ from the original's, or a sync tool that tracks renames could take the copy
    for the original under a new name.
    """
    if original is None or not folder.backend.traits.advances_mtime:
        return None
    return times.stored_time(original.mtime_ns)


class WholeFile:
    """Small content, encrypted in one go under the keys of a folder that was opened just now.

    It cannot encrypt itself again: on `KeysChanged` the caller, who has the content, starts over.
    """

    def __init__(
        self,
        folder: Folder,
        path: Path,
        attributes: Attributes,
        terms: Terms,
        plain: Buffer,
        stamp: Stamp | None = None,
    ) -> None:
        self.staged = staged = Staged(folder, path, Header.new(folder.keys), WRITING, stamp)
        staged.looked_at, staged.can_be_redone = folder.looked_at, True
        staged.is_small = True
        self._terms = staged.seal(attributes, terms)
        plain = signed_whole(staged.header, plain) if staged.header.is_signed else plain
        self._stored = staged.sealed_header + encrypt_whole(staged.header.file_key, plain)
        staged.version = version_in(self._stored)

    @property
    def version(self) -> bytes:
        return self.staged.version

    def commit(self) -> None:
        with self.staged.blame:
            self.staged.sink.write(self._stored)
        self.staged.commit(self._terms)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.staged.discard()


class NewFile(Secret):
    """Plaintext being encrypted under a new file key. Used like `Staged`; any error discards it."""

    is_settled = True

    def __init__(
        self,
        folder: Folder,
        path: Path,
        attributes: Attributes,
        terms: Terms,
        cause: Cause,
        copy_of: Source | None = None,
        stamp: Stamp | None = None,
    ) -> None:
        self.header = header = Header.new(folder.keys)
        self.staged = staged = Staged(folder, path, header, cause, stamp)
        self.name = staged.name
        self.can_be_read_back = staged.can_be_redone = folder.backend.traits.read_back
        self._attributes, self._asked = attributes, terms
        self._stored_ns = time_after(folder, copy_of)
        self._terms = staged.seal(attributes, terms, self._stored_ns)
        self._body: BodyWriter | None = (
            SignedWriter(staged.sink, staged.sealed_header, header)
            if header.is_signed
            else BodyWriter(staged.sink, staged.sealed_header, header.file_key)
        )
        staged.version = self._body.salt
        self.is_settled = self._failed = False

    @property
    def version(self) -> bytes:
        """The file's version, which changes if the commit has to encrypt the file again."""
        return self.staged.version

    def is_outdated(self) -> bool:
        """Whether its class has a newer epoch than the one that it is being written in."""
        newest = self.staged.folder.renewed(self.staged.path)
        return newest.keys.epoch_salt != self.header.epoch_salt

    def write(self, plain: Buffer) -> None:
        assert self._body is not None
        self._attempt(self._body.write, plain)

    def copy(self, file: StoredFile) -> None:
        for block in file.blocks():
            self.write(block)

    def finish(self) -> None:
        """Write the last chunk and let go of the store, without making the file visible."""
        if self._body:
            staged, is_dated = self.staged, self._terms.mtime_ns is not None
            if is_dated:  # the clock has moved on
                self._terms = staged.seal(self._attributes, self._asked, self._stored_ns)
            self._attempt(self._body.finish)
            self._body = None
            if is_dated:
                self._attempt(staged.sink.amend, staged.sealed_header)
            self._attempt(staged.sink.close)

    def read_back(self) -> StoredFile:
        """Finish, and open what was written without making it visible."""
        self.finish()
        return self._attempt(lambda: self.staged.opened(self.staged.sink.read_back()))

    def commit(self) -> None:
        if self._failed:
            raise failure(errno.EIO, self.name, "Not saved, because writing it failed")
        if not self.is_settled:
            self.finish()
            self._attempt(self._commit_or_redo)
            self.is_settled = True

    def _commit_or_redo(self) -> None:
        staged = self.staged
        try:
            staged.commit(self._terms)
        except KeysChanged:
            if not self.can_be_read_back:
                raise
            with staged, self.read_back() as file:
                staged.copy_again(file, self._asked, staged.cause)

    def discard(self) -> None:
        if not self.is_settled:
            if self._body:
                self._body.abandon()
            self.staged.discard()
            self.is_settled = True

    def _attempt(self, step: Callable[..., R], *arguments: object) -> R:
        try:
            with self.staged.blame:
                return step(*arguments)
        except BaseException:
            self._failed = True
            self.discard()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.discard()

    def __del__(self) -> None:
        if not self.is_settled and self.staged.pid == os.getpid():
            self.discard()
            message = f"{self.name} was never closed or committed, so it was not saved"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
