"""Reading, removing and moving many paths in one call."""

import errno
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from ..errors import UsageError
from ..store import moves
from ..store.blame import failure
from ..store.listing import Role
from ..threads import concurrently
from ..vault import Vault
from . import paths
from .plan import Paths, expand, is_folder, is_many, is_pattern, listed, plan
from .trees import VaultTree

if TYPE_CHECKING:
    from .spec import HackeyFileSystem

T = TypeVar("T")
R = TypeVar("R")


def each(
    vault: Vault, work: Callable[[T], R], items: Sequence[T], on_error: str = "raise"
) -> list[R | Exception]:
    """Map concurrently. Unless `on_error` is "raise", a failure takes its result's place."""

    def attempt(item: T) -> R | Exception:
        try:
            return work(item)
        except (OSError, UsageError) as error:
            if on_error == "raise":
                raise
            return error

    return list(concurrently(attempt, items, min(vault.backend.concurrency, len(items))))


def remove(fs: "HackeyFileSystem", what: Paths, recursive: bool, maxdepth: int | None) -> None:
    vault, tree = fs._vault, VaultTree(fs)
    if recursive and maxdepth is not None:
        entries = expand(tree, what, True, maxdepth)
        each(vault, fs.rm_file, [entry.path for entry in entries if not entry.is_dir])
        for entry in reversed(entries):
            if entry.is_dir and fs.exists(entry.path) and not fs.ls(entry.path):
                fs.rmdir(entry.path)
        return
    entries = expand(tree, what, False, maxdepth)
    folders = {entry.path for entry in entries if entry.is_dir or recursive}
    tops = [
        entry.path
        for entry in entries
        if not (recursive and folders.intersection(_above(entry.path)))
    ]
    each(vault, lambda path: remove_one(vault, path, recursive), tops)


def _above(path: str) -> list[str]:
    return [path[:at] for at, mark in enumerate(path) if mark == "/"]


def remove_one(vault: Vault, path: str, recursive: bool) -> None:
    folder, inside = paths.for_removing(vault, path)
    try:
        folder.remove_file(inside)
    except (IsADirectoryError, FileNotFoundError, PermissionError):
        if folder.stat(inside).role is not Role.FOLDER:
            raise
        if not recursive:
            reason = "Is a folder; remove it with -r (in Python, recursive=True)"
            raise failure(errno.EISDIR, path, reason) from None
        folder.remove_tree(inside)


def move(fs: "HackeyFileSystem", source: Paths, target: Paths, maxdepth: int | None) -> None:
    tree = VaultTree(fs)
    if maxdepth is not None or is_many(target):
        jobs = plan(tree, source, tree, target, maxdepth is not None, maxdepth)
        pairs = [(job.source, job.target) for job in jobs]
    elif is_many(source) or is_pattern(tree, tree.normal(listed(source)[0])):
        into = tree.normal(listed(target)[0])
        found = [entry.path for entry in expand(tree, source, False, None)]
        pairs = [(path, paths.join(into, path.rpartition("/")[2])) for path in found]
    else:
        origin = tree.normal(listed(source)[0])
        pairs = [(origin, target_of(fs, origin, str(listed(target)[0])))]
    if len({new for _, new in pairs}) < len(pairs):
        raise UsageError("two sources would be moved to the same name; move them one at a time")
    for old, new in pairs:
        fs.replace(old, new)


def target_of(fs: "HackeyFileSystem", source: str, target: str) -> str:
    """As for mv(1), into the target if it is a folder; unless an interrupted move made it."""
    new = paths.normal(target)
    moving_folder = fs.isdir(source)
    if moving_folder and moves.is_resumed(paths.for_reading(fs._vault, source), new):
        return new
    if source != new and (fs.isdir(new) if moving_folder else is_folder(VaultTree(fs), target)):
        return paths.join(new, source.rpartition("/")[2])
    return new
