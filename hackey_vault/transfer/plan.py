"""From the arguments of put, get, cp, mv, rm or cat to the paths they mean.

It follows fsspec's rules, but for what counts as a pattern: see `pattern_of`.
"""

import os
import re
from collections.abc import Iterable, Sequence
from enum import Enum, auto
from glob import escape, has_magic
from typing import NamedTuple

from ..errors import UsageError
from ..vault.paths import AnyPath
from .runner import reraise as reraise
from .walk import Found, Tree, as_text

Paths = AnyPath | Sequence[AnyPath]

# A set of characters, delimited as `fnmatch` does it.
_SET = re.compile(r"\[!?+\]?+[^\]/]*\]")
_ESCAPES = ("[*]", "[?]", "[[]", "[]]")


class Patterns(Enum):
    """How readily a path is taken for a pattern."""

    ON = auto()
    WARY = auto()
    """For calls that destroy: `r[1]` is a name, since whoever meant `r1` would have said so."""
    OFF = auto()


class Job(NamedTuple):
    source: str
    target: str
    is_dir: bool = False
    size: int = 0
    named: bool = True
    """Whether the caller gave this source, or it was found inside a folder."""
    seen: Found | None = None
    """What the target must still be, which may be `ABSENT`. With None, anything is replaced."""


def is_many(paths: Paths) -> bool:
    return isinstance(paths, list | tuple)


def listed(paths: Paths) -> list[AnyPath]:
    return list(paths) if isinstance(paths, list | tuple) else [as_text(paths)]


def pattern_of(tree: Tree, path: str, patterns: Patterns) -> str | None:
    """What to match, or None if the path is a name. As far as a path exists, it means itself."""
    if patterns is Patterns.OFF:
        return None
    existing = path
    while has_magic(existing) and tree.find(existing) is None:
        existing = existing.rpartition("/")[0]
    rest = path[len(existing) :]
    if patterns is Patterns.ON:
        return escape(existing) + rest if has_magic(rest) else None
    if not has_magic(_SET.sub(lambda set_: "" if _is_name(set_[0]) else set_[0], rest)):
        return None
    return escape(existing) + _SET.sub(
        lambda set_: escape(set_[0]) if _is_name(set_[0]) else set_[0], rest
    )


def _is_name(brackets: str) -> bool:
    return len(brackets) == len("[1]") and brackets not in _ESCAPES


def expand(
    tree: Tree, paths: Paths, recursive: bool, maxdepth: int | None, patterns: Patterns
) -> list[Found]:
    """Sorted by path. Without `recursive`, a plain path is taken for a file, unseen."""
    if maxdepth is not None and maxdepth < 1:
        raise ValueError("maxdepth must be at least 1")
    found: dict[str, Found] = {}
    for path in map(tree.normal, listed(paths)):
        depth = maxdepth
        if pattern := pattern_of(tree, path, patterns):
            tops = list(tree.glob(pattern, maxdepth))
            depth = maxdepth and maxdepth - 1
            if not tops and not is_many(paths):
                tree.describe(path)  # raises, naming the path
        else:
            tops = [tree.describe(path) if recursive else Found(path)]
        for top in tops:
            if top.path not in found:
                found[top.path] = top
                if recursive and top.is_dir and depth != 0:
                    found.update((entry.path, entry) for entry in tree.walk(top.path, depth))
    return [found[path] for path in sorted(found)]


def plan(
    tree: Tree,
    source: Paths,
    other: Tree,
    target: Paths,
    recursive: bool,
    maxdepth: int | None,
    patterns: Patterns = Patterns.ON,
) -> list[Job]:
    """Pair each source in `tree` with its target in `other`."""
    from fsspec.utils import other_paths

    if is_many(target):
        if is_many(source):
            entries = [Found(tree.normal(path)) for path in listed(source)]
        else:
            entries = expand(tree, source, recursive, maxdepth, patterns)
        if len(entries) != len(targets := listed(target)):
            raise UsageError(f"{len(entries)} sources cannot go to {len(targets)} targets")
        return _jobs(entries, map(other.normal, targets), {entry.path for entry in entries})

    entries = expand(tree, source, recursive, maxdepth, patterns)
    named = {tree.normal(path) for path in listed(source)}
    destination = other.normal(listed(target)[0])
    if is_many(source):
        names = [f"{destination}/{entry.path.rpartition('/')[2]}" for entry in entries]
        return _jobs(entries, names, named)

    (origin,) = named
    pattern = pattern_of(tree, origin, patterns)
    if not recursive and not pattern:
        entries = [tree.describe(origin)]
    if not recursive or maxdepth is not None:
        entries = [entry for entry in entries if not entry.is_dir]
    if not entries:
        return []
    if pattern:
        keep_name = len(entries) == 1
    else:
        keep_name = not _ends_with_slash(source) and is_folder(other, target)
    names = other_paths([entry.path for entry in entries], destination, exists=keep_name)
    return _jobs(entries, names, named)


def plan_as_cp(
    tree: Tree, source: str, other: Tree, target: str, recursive: bool, *, into: bool
) -> list[Job]:
    """As cp(1) has it: no patterns, and only a final "/." means a folder's contents."""
    top = tree.describe(tree.normal(source))
    if top.is_dir and not recursive:
        raise UsageError(f"{source} is a folder; add -r to copy it")
    destination = other.normal(target)
    existing = other.find(destination)
    into |= existing.is_dir if existing else _ends_with_slash(target) and not top.is_dir
    spelled = source.replace(os.sep, "/") if os.path.isabs(top.path) else source
    if into and spelled.rstrip("/").rpartition("/")[2] not in (".", "..", ""):
        destination = f"{destination.rstrip('/')}/{top.path.rpartition('/')[2]}"
    if tree is other and f"{destination}/".startswith(f"{top.path}/".lstrip("/")):
        raise UsageError(f"{source} would be copied onto or into itself; choose another target")
    # All that the walk says of each file would take as much memory again as its job does.
    folder = destination.rstrip("/")
    inside = [
        Job(entry.path, f"{folder}/{entry.rest}", entry.is_dir, entry.file_size, named=False)
        for entry in (tree.walk(top.path) if top.is_dir else ())
    ]
    inside.sort()
    return [Job(top.path, destination, top.is_dir, top.file_size), *inside]


def means_contents(path: AnyPath) -> bool:
    """Whether it is spelled FOLDER/., which stands for what is in the folder."""
    return isinstance(path, str) and path.rstrip("/").endswith("/.")


def is_folder(tree: Tree, path: Paths) -> bool:
    if _ends_with_slash(path):
        return True
    entry = tree.find(tree.normal(listed(path)[0]))
    return entry is not None and entry.is_dir


def _ends_with_slash(path: Paths) -> bool:
    return isinstance(path, str) and path.endswith(("/", os.sep))


def _jobs(entries: Iterable[Found], targets: Iterable[str], named: set[str]) -> list[Job]:
    return [
        Job(entry.path, target, entry.is_dir, entry.file_size, entry.path in named)
        for entry, target in zip(entries, targets, strict=True)
    ]
