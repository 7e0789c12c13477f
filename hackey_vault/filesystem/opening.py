"""From a mode to a file object for writing."""

import errno
import io
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from fsspec.compression import compr
from fsspec.core import get_compression

from ..errors import FileChanged, UsageError
from ..folders import posix
from ..folders.blame import Blame, failure
from ..folders.content import StoredFile
from ..folders.moves import WHOLE_FILE_PREFETCH, Place
from ..format.header import Attributes, Kind
from ..stores.backend import VERSION_SIZE, Terms
from ..vault import paths
from ..vault.open import Vault
from ..vault.paths import AnyPath
from .reader import Reader, version_of
from .writer import Writer

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

PLAIN_FILE = Attributes()


def open_writer(vault: Vault, path: AnyPath, mode: str, options: Mapping[str, Any]) -> Writer:
    if mode not in ("wb", "ab", "xb"):
        raise io.UnsupportedOperation(f"mode {mode!r} is not supported; use rb, wb, ab or xb")
    place = paths.for_writing(vault, path)
    if mode == "xb" and options.get("look_first", True) and place.folder.find(place.path):
        raise failure(errno.EEXIST, str(place))
    old = to_replace(place, mode, options.get("replaces"))
    attributes = old.attributes if old else PLAIN_FILE
    if (permissions := options.get("permissions")) is not None:
        attributes = Attributes(Kind.FILE, permissions & 0o7777)
    exclusive = mode != "wb" and not old
    durable, mtime_ns = options.get("durable", False), options.get("mtime_ns")
    terms = Terms(exclusive, old.source if old else None, durable, mtime_ns)
    writer = Writer(place, attributes, terms, options.get("autocommit", True))
    try:
        for block in old.blocks() if old and mode == "ab" else ():
            writer.write(block)
    except BaseException:
        writer.discard()
        raise
    return writer


def to_replace(place: Place, mode: str, replaces: object) -> StoredFile | None:
    """Open the version that must still be in place at the commit, if there is one."""
    version = replaces.version if isinstance(replaces, Reader) else replaces
    if version is not None and not isinstance(version, bytes):
        raise UsageError("`replaces` takes a file of the vault that was opened with mode 'rb'")
    if replaces is None and mode != "ab":
        return None
    try:
        old = posix.open_regular(place, WHOLE_FILE_PREFETCH if mode == "ab" else VERSION_SIZE)
    except FileNotFoundError:
        old = None
    if replaces is not None and (old is None or version_of(old) != version):
        if old:
            old.close()
        with Blame(str(place)):
            raise FileChanged
    return old


def terms_of(mode: str = "overwrite", durable: bool = False, **_: Any) -> Terms:
    """Read the options of `pipe_file` and `put_file`."""
    if mode not in ("overwrite", "create"):
        raise UsageError(f"mode {mode!r} is not supported; use 'overwrite' or 'create'")
    return Terms(exclusive=mode == "create", durable=durable)


def compressing(writer: Writer, compression: str | None) -> io.BufferedIOBase:
    name = get_compression(writer.path, compression)
    return writer if name is None else _Compressing(writer, compr[name](writer, mode="w"))


class _Compressing(io.BufferedIOBase):
    """A compressor leaves the file under it open, which here would mean unsaved."""

    def __init__(self, writer: Writer, compressor: io.BufferedIOBase) -> None:
        self._writer = writer
        self._compressor = compressor

    def writable(self) -> bool:
        return True

    def write(self, data: "ReadableBuffer") -> int:
        return self._compressor.write(data)

    def close(self) -> None:
        super().close()
        self._compressor.close()
        self._writer.close()

    def __del__(self) -> None:
        """As for `Writer`."""


class TextWriter(io.TextIOWrapper):
    def __del__(self) -> None:
        """As for `Writer`."""
