"""Reading, copying, removing and moving, for one path or many."""

import errno
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from fsspec.callbacks import DEFAULT_CALLBACK

from ..errors import UsageError
from ..folders import moves, posix
from ..folders.blame import failure
from ..folders.listing import Role
from ..stores.backend import VERSION_SIZE
from ..threads import concurrently
from ..vault import paths
from ..vault.open import Vault
from ..vault.paths import AnyPath
from .batch import run_jobs
from .plan import Paths, expand, is_folder, is_many, is_pattern, listed, plan
from .trees import VaultTree

if TYPE_CHECKING:
    from ..filesystem.spec import HackeyFileSystem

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


def read_range(vault: Vault, path: AnyPath, start: int | None, end: int | None) -> bytes:
    """Read `[start:end]`, fetching no more than the header and the chunks that hold it."""
    prefetch = VERSION_SIZE if start or end is not None else moves.WHOLE_FILE_PREFETCH
    with posix.open_regular(paths.for_reading(vault, path), prefetch) as file:
        first, stop, _ = slice(start, end).indices(file.size)
        if min(start or 0, end or 0) < 0 and stop < file.size:
            file.verify_end()
        return file.read(first, stop)


def cat(fs: "HackeyFileSystem", what: Paths, recursive: bool, on_error: str, **range_: Any) -> Any:
    entries = expand(VaultTree(fs), what, recursive, None)
    if not is_many(what) and [entry.path for entry in entries] == [paths.normal(listed(what)[0])]:
        return fs.cat_file(entries[0].path, **range_)
    names = [entry.path for entry in entries if not entry.is_dir]
    results = each(fs._vault, lambda name: fs.cat_file(name, **range_), names, on_error)
    return {
        name: result
        for name, result in zip(names, results, strict=True)
        if on_error == "return" or not isinstance(result, Exception)
    }


def copy(
    fs: "HackeyFileSystem",
    source: Paths,
    target: Paths,
    recursive: bool,
    maxdepth: int | None,
    ignore_missing: bool,
) -> None:
    def on_error(error: Exception) -> None:
        if not (ignore_missing and isinstance(error, FileNotFoundError)):
            raise error

    jobs = plan(VaultTree(fs), source, VaultTree(fs), target, recursive, maxdepth)
    threads = fs._vault.backend.concurrency
    run_jobs(lambda job, _: copy_one(fs, *job[:2]), jobs, threads, DEFAULT_CALLBACK, on_error)


def copy_one(fs: "HackeyFileSystem", source: AnyPath, target: AnyPath) -> None:
    place = paths.for_reading(fs._vault, source)
    try:
        file = place.folder.open(place.path, moves.WHOLE_FILE_PREFETCH)
    except (IsADirectoryError, FileNotFoundError):
        fs.mkdir(target, exist_ok=True, permissions=posix.lstat(place).mode)
        return
    with file, fs._writer(target, file.attributes) as writer:
        for block in file.blocks():
            writer.write(block)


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
