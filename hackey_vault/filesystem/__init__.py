"""The `hackey` fsspec filesystem."""

from ..folders.posix import FileStatus
from .spec import HackeyFileSystem

__all__ = ["FileStatus", "HackeyFileSystem"]
