"""Visiting the files of a class in parallel, on threads here or on an executor's workers."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import suppress
from functools import partial
from typing import TypeVar

from fsspec.callbacks import Callback

from ..folders.folder import CLASSES_DIR, NOW
from ..folders.listing import Node
from ..keys.hierarchy import known_name
from ..threads import concurrently, in_order
from ..vault.open import Vault
from . import layout

R = TypeVar("R")
Visit = Callable[[Vault, str, Node], R]
"""Called with a class's name and one of its files. It must pickle, and be safe to repeat."""

_THREADS = 4
_BATCH_FILES = 64
_BATCH_BYTES = 64 << 20
_BATCHES_AHEAD = 1024


def chosen_classes(vault: Vault, class_name: str | None) -> list[str]:
    manifest = vault.manifest(NOW)
    if class_name is None:
        return vault.openable()
    return [known_name(class_name, "class", manifest.hierarchy.under)]


def everything_in(vault: Vault, name: str, directories: Sequence[str]) -> Iterator[Node]:
    """All that is stored for a class, a sync tool's copies of its directory included."""
    folder = vault.folder(name)
    yield from folder.scan((), deep=True)
    for key in directories:
        if key != folder.key(()) and key.startswith(folder.key(())):
            yield from folder.scan_copy(key)


def outside_any_class(vault: Vault) -> list[str]:
    """The stored files under `classes/` that no class accounts for. Old keys may open them."""
    backend, directories = vault.backend, layout.class_directories(vault)
    keys = [
        f"{CLASSES_DIR}/{i.name}" for i in backend.entries(CLASSES_DIR) if layout.may_hold_data(i)
    ]
    for key in layout.unowned(directories, vault.manifest(NOW)):
        with suppress(FileNotFoundError):
            keys += [
                f"{key}/{item.name}" for item in backend.walk(key) if layout.may_hold_data(item)
            ]
    return keys


def sweep(
    vault: Vault,
    visit: Visit[R],
    files: Sequence[tuple[str, Node]],
    executor: Executor | None,
    callback: Callback,
) -> Iterator[R]:
    """Yield the result for each file, in order. `callback` counts files."""
    callback.set_size(len(files))
    callback.absolute_update(0)
    work = partial(_visit_batch, vault, visit)
    if executor is None:
        threads = max(vault.backend.traits.concurrency, _THREADS)
        results = concurrently(
            work, _batches(files, 1 if vault.backend.traits.remote else 16), threads
        )
    else:
        results = in_order(executor, work, _batches(files, _BATCH_FILES), _BATCHES_AHEAD)
    for batch in results:
        callback.relative_update(len(batch))
        yield from batch


def _visit_batch(vault: Vault, visit: Visit[R], batch: list[tuple[str, Node]]) -> list[R]:
    return [visit(vault, class_name, node) for class_name, node in batch]


def _batches(files: Sequence[tuple[str, Node]], most: int) -> Iterator[list[tuple[str, Node]]]:
    batch, size = [], 0
    for file in files:
        batch.append(file)
        size += file[1].stored_size
        if len(batch) == most or size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
