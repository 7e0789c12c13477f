"""One stored file, open for reading or being written."""

import errno
import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Self, TypeVar

from ..errors import IntegrityError
from ..format.header import HEADER_SIZE, Header
from ..format.offsets import plain_size_of
from ..identity.keys import Secret
from ..stores.backend import Buffer, Sink, Source, Terms
from .blame import Blame, failure
from .body import BLOCK_SIZE, BodyReader, BodyWriter
from .signed import SignedReader, SignedWriter

R = TypeVar("R")

_COMMIT_ATTEMPTS = 5
_RECHECK_AFTER = 0.1
_UNCLAIMED = nullcontext()


class StoredFile(Secret):
    """A file whose header is authentic and, if it is signed, whose signature holds."""

    def __init__(self, name: str, source: Source, header: Header, slot: int, remote: bool) -> None:
        self.name = name
        self.source = source
        self.header = header
        self.slot = slot
        self.remote = remote
        self.attributes = header.slots[slot][1]
        self.mtime_ns = self.attributes.own_time(source.mtime_ns)
        self.size = plain_size_of(source.size)
        """Only a claim until `verify_end`, or a read that reaches the end."""
        self.blame = Blame(name)
        self.signer: str | None = None
        self._body: BodyReader | SignedReader | None = None
        if header.is_signed:
            self._body = SignedReader(BodyReader(source, header.file_key, remote), header, remote)
            self.size = self._body.plain_size
            self.signer = self._body.index.signer if self._body.index else None

    @property
    def body(self) -> BodyReader | SignedReader:
        """Its errors name no path."""
        if self._body is None:
            self._body = BodyReader(self.source, self.header.file_key, self.remote)
        return self._body

    def verify_end(self) -> None:
        with self.blame:
            self.body.verify_end()

    def read(self, start: int, end: int) -> bytes:
        with self.blame:
            return self.body.read(start, end)

    def read_small(self, limit: int) -> bytes:
        """Read the whole of something that its kind keeps small, such as a symlink."""
        with self.blame:
            if self.size > limit:
                raise IntegrityError("it is too long for its kind")
        return self.read(0, self.size)

    def blocks(self) -> Iterator[Buffer]:
        """Yield the content in pieces, whose memory is soon used again."""
        with self.blame:
            yield from self.body.blocks()

    def stored_body(self) -> Iterator[Buffer]:
        """Yield all that follows the header as it is stored, encrypted and not yet verified."""
        source = self.source
        yield source.head[HEADER_SIZE:]
        if len(source.head) < source.size:
            with self.blame:
                yield from source.stream(len(source.head), source.size, BLOCK_SIZE)

    def close(self) -> None:
        self.source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Staged(Secret):
    """Stored bytes on their way to a path. Leaving a `with` block drops them unless committed."""

    def __init__(
        self,
        name: str,
        sink: Sink,
        make_parents: Callable[[], None],
        claim: Callable[[Terms], AbstractContextManager[None]] | None,
    ) -> None:
        """`claim` is held around the commit, and raises if the path cannot be a file's."""
        self._claim = claim
        self.name = name
        self.sink = sink
        self.blame = Blame(name)
        self._make_parents = make_parents
        self.pid = os.getpid()

    def commit(self, terms: Terms) -> None:
        """As `Sink.commit`, making the folders that are missing."""
        with self.blame, self._claim(terms) if self._claim else _UNCLAIMED:
            for attempts_left in reversed(range(_COMMIT_ATTEMPTS)):
                try:
                    return self.sink.commit(terms)
                except FileNotFoundError:
                    if not attempts_left:
                        raise
                self._make_parents()
        return None

    def abort(self) -> None:
        if os.getpid() == self.pid:  # after a fork, the file is still the parent's
            self.sink.abort()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.abort()


class NewFile(Secret):
    """Plaintext being encrypted under a new file key. Used like `Staged`; any error discards it."""

    is_settled = True

    def __init__(
        self,
        staged: Staged,
        seal: Callable[[], tuple[bytes, Terms]],
        header: Header,
        recheck: Callable[[], object],
    ) -> None:
        """`seal` gives the header and terms of a file that is finished now.

        `recheck` raises if, after a slow write, the file must no longer be committed.
        """
        self.name = staged.name
        self._staged = staged
        self._seal = seal
        sealed, self._terms = seal()
        self._recheck = recheck
        self._opened_at = time.monotonic()
        self._body: BodyWriter | None = (
            SignedWriter(staged.sink, sealed, header)
            if header.is_signed
            else BodyWriter(staged.sink, sealed, header.file_key)
        )
        self.version = self._body.salt
        self.is_settled = self._failed = False

    def write(self, plain: Buffer) -> None:
        assert self._body is not None
        self._attempt(self._body.write, plain)

    def finish(self) -> None:
        """Write the last chunk and let go of the store, without making the file visible."""
        if self._body:
            sealed = None
            if self._terms.mtime_ns is not None:  # the clock has moved on
                sealed, self._terms = self._seal()
            self._attempt(self._body.finish)
            self._body = None
            if sealed:
                self._attempt(self._staged.sink.amend, sealed)
            self._attempt(self._staged.sink.close)

    def read_back(self) -> Source:
        """Finish, and open the stored bytes without making them visible."""
        self.finish()
        return self._attempt(self._staged.sink.read_back)

    def commit(self) -> None:
        if self._failed:
            raise failure(errno.EIO, self.name, "Not saved, because writing it failed")
        if not self.is_settled:
            if time.monotonic() - self._opened_at > _RECHECK_AFTER:
                self._attempt(self._recheck)
            self.finish()
            self._attempt(self._staged.commit, self._terms)
            self.is_settled = True

    def discard(self) -> None:
        if not self.is_settled:
            if self._body:
                self._body.abandon()
            self._staged.abort()
            self.is_settled = True

    def _attempt(self, step: Callable[..., R], *arguments: object) -> R:
        try:
            with self._staged.blame:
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
        if not self.is_settled and self._staged.pid == os.getpid():
            self.discard()
            message = f"{self.name} was never closed or committed, so it was not saved"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
