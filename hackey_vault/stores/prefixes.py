"""Directories, on stores where one is only the prefix of keys."""

from collections.abc import Iterable, Iterator
from itertools import islice

from .backend import Item

_PAGE = 1000


def directories_among(names: Iterable[str], most_requests: int) -> set[str] | None:
    """As `Backend.subdirectories`, from a lazy listing in which their names end in "/"."""
    try:
        seen = list(islice(names, most := most_requests * _PAGE))
    except FileNotFoundError:
        return set()
    return {name[:-1] for name in seen if name.endswith("/")} if len(seen) < most else None


def as_tree(objects: Iterable[Item]) -> Iterator[Item]:
    """Yield objects, each after the directories above it. A name that ends in "/" is only those."""
    directories = {""}
    for item in objects:
        if "//" in f"/{item.name}":  # no tool maps such a key to a file
            continue
        missing, above = [], item.name
        while (above := above.rpartition("/")[0]) not in directories:
            missing.append(above)
        directories.update(missing)
        yield from (Item(directory, True) for directory in reversed(missing))
        if item.name and not item.name.endswith("/"):
            yield item
