"""What `--json` prints for put, get, cp, mv and rm."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ..vault import listings, paths
from ..vault.open import Vault
from .output import say_json


class Outcome:
    """Gathers what a command changed, and prints it at the end, even if the command fails.

    The fields are those of `sync --json`: each path is where the change was made, and a folder's
    ends in a slash. A move sends the new paths and deletes the old ones.
    """

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._sent: set[str] = set()
        self._deleted: set[str] = set()

    def __enter__(self) -> "Outcome":
        return self

    def __exit__(self, *_: object) -> None:
        if self._as_json:
            say_json({"sent": sorted(self._sent), "deleted": sorted(self._deleted)})

    def add_sent(self, kinds: dict[str, str]) -> None:
        """Takes a sender's `done`."""
        if self._as_json:
            self._sent.update(path + "/" * (kind == "folder") for path, kind in kinds.items())

    @contextmanager
    def taking_away(self, vault: Vault, old: str, new: str | None = None) -> Iterator[None]:
        """Around the removal of `old`, or its move to `new`.

        A store may move a whole folder in one step, or stop part way. So what went is found by
        listing before and after, which is done only for `--json`.
        """
        if not self._as_json:
            yield
            return
        before = _all_at(vault, old)
        try:
            yield
        finally:
            with suppress(OSError):  # the store is out of reach, so nothing is known to have gone
                gone = before - _all_at(vault, old)
                self._deleted |= gone
                if new is not None:
                    self._sent.update(paths.normal(new) + path.removeprefix(old) for path in gone)


def _all_at(vault: Vault, top: str) -> set[str]:
    if not (kind := listings.type_of(vault, top)):
        return set()
    below = listings.find(vault, top, None, times=listings.Times.STORED, on_unreadable=_ignore)
    names = {info["name"] + "/" * (info["type"] == "directory") for info in below}
    return names | {top + "/" * (kind == "directory")}


def _ignore(_: Exception) -> None:
    """The move or removal itself reports a folder that it cannot get into."""
