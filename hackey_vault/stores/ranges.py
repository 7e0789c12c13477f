"""Reading from a store that keeps no file open: each range says which version it came from."""

import errno
import os
from collections.abc import Callable
from typing import NamedTuple

from ..errors import FileChanged
from .backend import VERSION_SIZE, Source


class Stamp(NamedTuple):
    size: int
    mtime_ns: int
    tag: str
    """The store's own name for this version."""


class RangeSource(Source):
    def __init__(self, fetch: Callable[[int, int], tuple[Stamp, bytes]], prefetch: int) -> None:
        """`fetch` returns as much of a range as the file has."""
        self._fetch = fetch
        self._pid = os.getpid()
        self._stamp, self.head = fetch(0, max(prefetch, VERSION_SIZE))
        self.size, self.mtime_ns, self.tag = self._stamp

    def version(self) -> bytes:
        return super().version() + self.tag.encode()

    def read(self, start: int, end: int) -> bytes:
        if end <= len(self.head):
            return self.head[start:end]
        if self._pid != os.getpid():  # the connection is the parent's
            raise OSError(errno.ESTALE, "Opened before a fork; open it again")
        try:
            stamp, data = self._fetch(start, end)
        except FileNotFoundError:
            raise FileChanged from None
        if stamp != self._stamp or len(data) != end - start:
            raise FileChanged
        return data
