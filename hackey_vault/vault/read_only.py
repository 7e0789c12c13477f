"""A store that refuses every change, for a vault or a class that may only be read."""

from collections.abc import Callable
from typing import cast

from ..stores.backend import Backend

_READING = {
    "abandoned_writes", "disk_usage", "entries", "find", "flush", "keeps_replaced", "last", "list",
    "location", "open", "require_unchanged", "stat", "traits", "walk", "wrong_permissions",
}  # fmt: skip


class _ReadOnly:
    def __init__(self, store: Backend, refusal: Callable[[], OSError]) -> None:
        self._store = store
        self._refusal = refusal

    def __getattr__(self, name: str) -> object:
        if name in _READING:
            return getattr(self._store, name)
        raise self._refusal()


def is_read_only(store: object) -> bool:
    return isinstance(store, _ReadOnly)


def read_only(store: Backend, refusal: Callable[[], OSError]) -> Backend:
    return cast(Backend, _ReadOnly(store, refusal))
