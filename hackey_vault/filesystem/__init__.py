"""The `hackey` fsspec filesystem."""

from .posix import FileStatus
from .spec import HackeyFileSystem

__all__ = ["FileStatus", "HackeyFileSystem"]
