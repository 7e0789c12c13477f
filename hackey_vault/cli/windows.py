"""What a command must do for itself on Windows, to behave as it does in a Unix shell."""

import errno
import io
import os
import re
import sys
from typing import Any, TextIO


def expand_pattern(argument: str) -> list[str]:
    """The local paths that a command's argument stands for.

    The shells of Windows leave `*` and `?` to each program, and no name there can hold either.
    A pattern that matches nothing stays as it is, as in a Unix shell.
    """
    if sys.platform == "win32" and re.search("[*?]", argument):
        from glob import glob

        pattern = os.path.expanduser(argument).replace("[", "[[]")
        return sorted(glob(pattern, include_hidden=True)) or [argument]
    return [argument]


class _Redirected(io.FileIO):
    """What a standard stream leads to on Windows, if that is not a console."""

    def isatty(self) -> bool:
        """Windows says yes for any device, so a question would be put to NUL."""
        return False

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno == errno.EINVAL:  # how Windows says that the reader has gone
                raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from None
            raise


def standard_stream(stream: TextIO) -> TextIO:
    """The stream to use in place of stdin, stdout or stderr.

    On Windows, Python gives a pipe or a file the local code page, which lacks most of the letters
    that a name can have. This one is in UTF-8, unless PYTHONIOENCODING asks for something else.
    """
    if sys.platform == "win32" and isinstance(stream, io.TextIOWrapper):
        raw = getattr(stream.buffer, "raw", stream.buffer)
        if isinstance(raw, io.FileIO):  # a console has a class of its own
            file = _Redirected(raw.fileno(), raw.mode, closefd=False)
            return io.TextIOWrapper(
                io.BufferedWriter(file) if file.writable() else io.BufferedReader(file),
                stream.encoding if os.environ.get("PYTHONIOENCODING") else "utf-8",
                stream.errors,
                line_buffering=stream.line_buffering or stream.write_through,
            )
    return stream
