"""Directories, on stores where one is only the prefix of keys."""

from collections.abc import Iterable, Iterator

from .backend import Item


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
