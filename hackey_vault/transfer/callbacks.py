"""As much of fsspec's `Callback` as a transfer uses. Importing fsspec would slow each command."""

from collections.abc import Iterable, Iterator
from typing import Self, TypeVar

T = TypeVar("T")


class Callback:
    def __init__(self) -> None:
        self.size = 0
        self.value = 0

    def set_size(self, size: int) -> None:
        self.size = size
        self.call()

    def absolute_update(self, value: int) -> None:
        self.value = value
        self.call()

    def relative_update(self, inc: int = 1) -> None:
        self.value += inc
        self.call()

    def wrap(self, steps: Iterable[T]) -> Iterator[T]:
        for step in steps:
            self.relative_update()
            yield step

    def branched(self, path_1: str, path_2: str) -> "Callback":
        """The callback for the bytes of one file."""
        return SILENT

    def call(self) -> None:
        pass

    def close(self) -> None:
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


SILENT = Callback()
"""Nobody reads what it counts."""
