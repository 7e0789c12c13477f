"""Reading, copying, removing and moving, for one path or many."""

import errno
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ..errors import UsageError
from ..folders import moves
from ..folders.blame import failure
from ..folders.content import Seen
from ..folders.listing import Role
from ..folders.moves import Place
from ..stores.backend import PLAINLY, Terms
from ..vault import listings, paths
from ..vault.open import Vault
from ..vault.paths import AnyPath
from . import trash
from .callbacks import SILENT
from .copying import Copy
from .merge import Merge
from .plan import (
    Job,
    Paths,
    Patterns,
    expand,
    is_folder,
    is_many,
    listed,
    means_contents,
    pattern_of,
    plan,
)
from .runner import run_jobs
from .saving import Saver
from .trees import VaultTree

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

    return [result for _, result in run_jobs(vault, attempt, items)]


def cat(
    tree: VaultTree,
    what: Paths,
    recursive: bool,
    on_error: str,
    read: Callable[[str], bytes],
    patterns: Patterns,
) -> Any:
    entries = expand(tree, what, recursive, None, patterns)
    if not is_many(what) and [entry.path for entry in entries] == [paths.normal(listed(what)[0])]:
        return read(entries[0].path)
    names = [entry.path for entry in entries if not entry.is_dir]
    return {
        name: result
        for name, result in zip(names, each(tree.vault, read, names, on_error), strict=True)
        if on_error == "return" or not isinstance(result, Exception)
    }


def require_one_file(paths_given: int) -> None:
    if paths_given != 1:
        raise UsageError("a version belongs to one file; make a call for each file, by its name")


def copy(saver: Saver, jobs: Sequence[Job], ignore_missing: bool, terms: Terms = PLAINLY) -> None:
    def on_error(error: Exception) -> None:
        if not (ignore_missing and isinstance(error, FileNotFoundError)):
            raise error

    Copy(saver, terms).run(jobs, SILENT, on_error)


def remove(
    tree: VaultTree, what: Paths, recursive: bool, maxdepth: int | None, patterns: Patterns
) -> None:
    vault = tree.vault
    if recursive and maxdepth is not None:
        entries = expand(tree, what, True, maxdepth, patterns)
        files = [entry.path for entry in entries if not entry.is_dir]
        each(vault, lambda path: remove_one(vault, path, False), files)
        for path in (entry.path for entry in reversed(entries) if entry.is_dir):
            if listings.type_of(vault, path) and not listings.ls(vault, path):
                folder, inside = paths.for_removing(vault, path)
                folder.remove_folder(inside)
        return
    entries = expand(tree, what, False, maxdepth, patterns)
    folders = {entry.path for entry in entries if entry.is_dir or recursive}
    tops = [
        entry.path
        for entry in entries
        if not (recursive and folders.intersection(_above(entry.path)))
    ]
    each(vault, lambda path: remove_one(vault, path, recursive), tops)


def _above(path: str) -> list[str]:
    return [path[:at] for at, mark in enumerate(path) if mark == "/"]


def remove_one(vault: Vault, path: AnyPath, recursive: bool) -> None:
    folder, inside = paths.for_removing(vault, path)
    try:
        folder.remove_file(inside)
    except (IsADirectoryError, FileNotFoundError, PermissionError):
        if folder.stat(inside).role is not Role.FOLDER:
            raise
        if not recursive:
            reason = "Is a folder; remove it with -r (in Python, recursive=True)"
            raise failure(errno.EISDIR, folder.plain(inside), reason) from None
        folder.remove_tree(inside)


def move(
    tree: VaultTree,
    source: Paths,
    target: Paths,
    maxdepth: int | None,
    patterns: Patterns,
    replaces: Seen = None,
    version: Seen = None,
) -> None:
    """`replaces` and `version` are as for `moves.move`."""
    names_a_version = bool(replaces) or version is not None
    if isinstance(source, str) and means_contents(source) and not is_many(target):
        if names_a_version:
            raise failure(errno.EISDIR, source)
        move_contents(tree.vault, source, listed(target)[0])
        return
    if maxdepth is not None or is_many(target):
        jobs = plan(tree, source, tree, target, maxdepth is not None, maxdepth, patterns)
        pairs = [(job.source, job.target) for job in jobs]
    elif is_many(source) or pattern_of(tree, tree.normal(listed(source)[0]), patterns):
        into = tree.normal(listed(target)[0])
        found = [entry.path for entry in expand(tree, source, False, None, patterns)]
        pairs = [(path, paths.join(into, path.rpartition("/")[2])) for path in found]
    else:
        origin = tree.normal(listed(source)[0])
        pairs = [(origin, target_of(tree.vault, origin, str(listed(target)[0])))]
    if len({new for _, new in pairs}) < len(pairs):
        raise UsageError("two sources would be moved to the same name; move them one at a time")
    if names_a_version:
        require_one_file(len(pairs))
    vault = tree.vault  # each class is looked up once, in case its name passes to another
    for places in [(paths.for_removing(vault, a), paths.for_writing(vault, b)) for a, b in pairs]:
        moves.move(*places, replaces, version)


def move_contents(vault: Vault, source: AnyPath, target: AnyPath) -> None:
    """Empty a folder or class into another. A class keeps its trash."""
    Merge.of_contents(paths.for_writing(vault, source), paths.for_writing(vault, target)).run()


def merge_folder(vault: Vault, source: AnyPath, target: AnyPath) -> None:
    """As `move_contents`, and the emptied folder goes."""
    old = paths.for_removing(vault, source)
    if paths.normal(target).startswith(f"{old}/"):
        raise failure(errno.EINVAL, str(old), "Cannot move a folder into itself")
    move_contents(vault, source, target)
    if old.folder.find(old.path):
        old.folder.remove_folder(old.path)


def move_class(source: Place, target: Place, dry_run: bool = False) -> None:
    """Empty a class that is about to go into a folder, and its trash into that class's trash."""
    if source.folder.name == target.folder.name:
        raise UsageError(f"{target} would go with its class; choose a place in another class")
    merges = [Merge.of_contents(source, target), trash.handed_over(source, target)]
    for merge in () if dry_run else merges:
        merge.run()


def target_of(vault: Vault, source: str, target: str) -> str:
    """As for mv(1), into the target if it is a folder; unless an interrupted move made it."""
    new = paths.normal(target)
    moving_folder = listings.type_of(vault, source) == "directory"
    if moving_folder and moves.is_resumed(paths.for_reading(vault, source), new):
        return new
    if source != new and is_folder(VaultTree(vault), new if moving_folder else target):
        return paths.join(new, source.rpartition("/")[2])
    return new
