"""Text and compression over a file that is being written, which they save or drop with them."""

import io
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from fsspec.compression import compr, register_compression

from .unsaved import Unsaved

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class TextWriter(io.TextIOWrapper):
    buffer: Any

    def commit(self) -> None:
        if not self.closed:
            self.flush()
        self.buffer.commit()

    def discard(self) -> None:
        self.buffer.discard()

    def __del__(self) -> None:
        """As for `Unsaved`."""


class _Outlet(io.RawIOBase):
    """Where a compressor writes. It can wind up in peace, though the file was dropped."""

    def __init__(self, file: Unsaved) -> None:
        self._file = file
        self._position = file.tell()
        self.name, self.mode = file.name, "wb"

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def write(self, data: "ReadableBuffer") -> int:
        size = memoryview(data).nbytes if self._file.closed else self._file.write(data)
        self._position += size
        return size

    def __del__(self) -> None:
        """It stays open for a compressor that is collected with it."""


class _Compressing(io.BufferedIOBase):
    """A compressor leaves the file under it open, which here would mean unsaved."""

    def __init__(self, file: Unsaved, compressor: io.BufferedIOBase) -> None:
        self._file = file
        self._compressor = compressor
        self.path = self.name = file.path

    @property
    def closed(self) -> bool:
        return self._file.closed

    def writable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._compressor.tell()

    def seekable(self) -> bool:
        return self._compressor.seekable()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._compressor.seek(offset, whence)

    def write(self, data: "ReadableBuffer") -> int:
        self._file._require_open()
        return self._compressor.write(data)

    def close(self) -> None:
        self._close_stream()
        self._file.close()

    def commit(self) -> None:
        self._close_stream()
        self._file.commit()

    def discard(self) -> None:
        self._file.discard()
        self._close_stream()

    def _close_stream(self) -> None:
        try:
            self._compressor.close()
        except BaseException:
            self._file.discard()
            raise

    def _dealloc_warn(self, _wrapper: object) -> None:
        """A text wrapper calls this when it is being collected, before it closes us."""
        self._file.abandon()
        self._close_stream()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._compressor, name)

    def __del__(self) -> None:
        """End the stream, as the compressor itself would. That does not save the file."""
        self._close_stream()


class _Codec:
    """One of fsspec's codecs. For any file but ours it does just what it did."""

    def __init__(self, codec: Callable[..., Any]) -> None:
        self.__wrapped__ = codec

    def __call__(self, infile: Any, *args: Any, **kwargs: Any) -> Any:
        mode = args[0] if args else kwargs.get("mode", "r")
        if isinstance(infile, Unsaved) and "r" not in mode:
            return _Compressing(infile, self.__wrapped__(_Outlet(infile), *args, **kwargs))
        return self.__wrapped__(infile, *args, **kwargs)


def hook_codecs() -> None:
    """`fsspec.open` adds compression above `fs.open`, so this is the only way to see it close."""
    for name, codec in list(compr.items()):
        if name is not None and not isinstance(codec, _Codec):
            register_compression(name, _Codec(codec), [], force=True)
