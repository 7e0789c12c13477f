"""Two versions of one file: telling that there are two, and where the second is kept."""

import errno
import os
import time
from collections import OrderedDict
from contextlib import suppress
from typing import Any

from hackey_vault import FileChanged, FileStatus, HackeyFileSystem, IntegrityError

from .nodes import Node, log

_NOT_A_FILE = (errno.ENOTDIR, errno.EISDIR, errno.ELOOP)
_SECOND = 1_000_000_000
_COMPARED = 1 << 20
_REMEMBERED = 4096
_RENAMED_WITHIN = 10 * _SECOND
_RENAME_ATTEMPTS = 20


class Occupied(Exception):
    """A folder, a symlink or a damaged file is in the way."""


def present(fs: HackeyFileSystem, path: str) -> Any:
    """Open the version that is stored now, or return None if there is none."""
    try:
        return fs.open(path, "rb")
    except FileNotFoundError:
        return None
    except IntegrityError as error:
        fs.info(path)  # this fails too if the fault is the vault's, and not the file's
        raise Occupied from error
    except OSError as error:
        if error.errno in _NOT_A_FILE:
            raise Occupied from error
        raise


def is_lost_race(error: OSError) -> bool:
    return isinstance(error, FileChanged) or error.errno in (errno.EEXIST, *_NOT_A_FILE)


def stamp(status: FileStatus) -> tuple[int, int]:
    """What stays when a file is only encrypted or signed again."""
    return status.size, status.mtime_ns


def is_reencrypted(new: Any, old: FileStatus, old_reader: Any) -> bool:
    """Whether a newer version has the content of the old one, as after `reencrypt`."""
    with suppress(IntegrityError):
        if old_reader is None:  # two writes share a whole second, but not a nanosecond
            return stamp(new.status) == stamp(old) and bool(old.mtime_ns % _SECOND)
        if new.size != old.size:
            return False
        offsets = range(0, old.size, _COMPARED)
        return all(
            new.read_at(at, _COMPARED) == old_reader.read_at(at, _COMPARED) for at in offsets
        )
    return False


def place_for(fs: HackeyFileSystem, path: str) -> str:
    """Choose a name for this mount's version of a file, as `check --repair` would, and log it."""
    tag = os.urandom(4)
    kept = fs.conflict_path(path, tag)
    try:
        with suppress(FileNotFoundError):
            fs.info(kept)
    except OSError as error:
        if error.errno not in (errno.ENOTDIR, errno.ENAMETOOLONG):
            raise
        names = path.split("/")
        kept = fs.conflict_path(f"{names[0]}/lost+found/{names[-1]}", tag)
    log.warning("%s: another client saved it first; this mount's version is %s", path, kept)
    return kept


class Saves:
    """Many programs save by writing a new file, and renaming it over the old one.

    A rename has to succeed, so here it is the version in its way that gets a conflict name: one
    that another client saved while the new file was being made, and that no program here has read.
    """

    def __init__(self, fs: HackeyFileSystem) -> None:
        self._fs = fs
        self._seen: OrderedDict[str, tuple[tuple[int, int], int]] = OrderedDict()
        """The stamp of what was last read or written here, and when it was read."""

    def note(self, path: str, status: FileStatus, *, is_read: bool = False) -> None:
        self._seen.pop(path, None)
        self._seen[path] = stamp(status), time.time_ns() if is_read else 0
        if len(self._seen) > _REMEMBERED:
            self._seen.popitem(last=False)

    def retime(self, node: Node, mtime_ns: int) -> None:
        """This mount is setting a file's time."""
        seen, read_ns = self._seen.get(node.path, (stamp(node.status), 0))
        if seen == stamp(node.status):
            self.note(node.path, node.status._replace(mtime_ns=mtime_ns), is_read=bool(read_ns))

    def replace(self, node: Node, target: str, is_taken: bool) -> None:
        if is_taken and node.made_ns and time.time_ns() - node.changed_ns < _RENAMED_WITHIN:
            self._save(node, target)
        else:
            self._fs.replace(node.path, target)
        self.note(target, node.status)

    def _save(self, node: Node, target: str) -> None:
        for attempts_left in reversed(range(_RENAME_ATTEMPTS)):
            try:
                self._fs.replace(node.path, target, replaces=self._keep_rival(node, target))
                return
            except FileChanged:
                if not attempts_left:
                    raise

    def _keep_rival(self, node: Node, target: str) -> bytes | None:
        """Return the version that may be replaced."""
        with suppress(Occupied, IntegrityError):
            if reader := present(self._fs, target):
                with reader:
                    seen, read_ns = self._seen.get(target, (None, 0))
                    version: bytes = reader.version
                    if stamp(reader.status) != seen and (
                        read_ns > node.made_ns - _SECOND
                        or node.made_ns <= reader.status.mtime_ns <= time.time_ns() + _SECOND
                    ):
                        kept = self._fs.conflict_path(target, version)
                        self._fs.cp_file(target, kept)
                        log.warning("%s: another client saved it too; theirs is %s", target, kept)
                    return version
        return None
