"""The `hackey` fsspec filesystem."""

from ..folders.posix import FileStatus
from .chains import register_names
from .spec import HackeyFileSystem

__all__ = ["FileStatus", "HackeyFileSystem"]

register_names()
