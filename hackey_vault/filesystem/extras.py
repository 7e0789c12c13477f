"""The filesystem's methods for syncing, the trash, versions, and asking about a path."""

import time
from collections.abc import Iterable
from contextlib import AbstractContextManager
from datetime import datetime
from threading import Event
from typing import TYPE_CHECKING, Any, Literal, Self, overload

from fsspec import AbstractFileSystem
from fsspec.callbacks import DEFAULT_CALLBACK, Callback
from fsspec.utils import stringify_path

from ..errors import AccessDenied, UsageError
from ..folders import posix
from ..folders.conflicts import conflict_name
from ..folders.content import NOTHING
from ..format.header import Attributes, Kind
from ..stores.backend import Terms
from ..transfer import trash
from ..transfer.plan import reraise
from ..vault import paths
from ..vault.locate import plain_path, stored_path
from ..vault.open import Vault
from ..vault.paths import AnyPath
from ..vault.people import People, people
from .edit import Edit
from .opening import open_edit, seen_of
from .reader import Reader
from .scandir import FolderEntry, scandir
from .session import PREFETCH

if TYPE_CHECKING:
    from ..transfer.restore import Restored
    from ..transfer.sync import Synced
    from ..transfer.trash import Trashed
    from ..transfer.two_way.steps import SyncedBothWays
    from ..vault.moments import When
    from ..vault.versions import Version


class Extras(AbstractFileSystem):  # type: ignore[misc]
    """Part of `HackeyFileSystem`. It overrides nothing of fsspec's."""

    NOTHING = NOTHING
    """For `replaces`: the caller saw nothing at the target."""

    _vault: Vault

    def scandir(self, path: AnyPath) -> list[FolderEntry]:
        """The entries of a class or a folder in one, in no order, like `os.scandir`."""
        return scandir(paths.for_reading(self._vault, path))

    def make_file(
        self, path: AnyPath, content: bytes, permissions: int = 0o644, mtime_ns: int | None = None
    ) -> bytes:
        """Make a small file that must not exist, at once, and return its `version`."""
        folder, inside = paths.for_writing(self._vault, path)
        attributes = Attributes(Kind.FILE, permissions & 0o7777)
        terms = Terms(exclusive=True, mtime_ns=mtime_ns)
        return folder.write(inside, attributes, content, terms, renew=False)

    def edit(
        self,
        path: AnyPath,
        mode: str = "r+",
        *,
        permissions: int | None = None,
        streams: bool = False,
    ) -> Edit:
        """Open a file to change and commit as often as need be. The modes are r+, a+, w+ and x+.

        With `streams`, a large file that is written in order goes straight to the store.
        """
        if mode not in ("r+", "a+", "w+", "x+"):
            raise UsageError(f"an edit's mode is r+, a+, w+ or x+, not {mode!r}")
        place = (paths.for_reading if mode == "r+" else paths.for_writing)(self._vault, path)
        return open_edit(self._vault, place, mode[0], None, permissions, Terms(), streams)

    def one_step(self) -> AbstractContextManager[None]:
        """Have this thread's calls inside share a look for a newer manifest, as one call would."""
        return self._vault.step

    def class_id(self, path: AnyPath) -> str:
        """What tells the path's class from any other that has had, or will have, its name."""
        return paths.for_writing(self._vault, path).folder.keys.record.id.hex()

    def writable(self, path: AnyPath) -> bool:
        """Whether the vault lets this identity change the path's class. The store may not."""
        try:
            return paths.for_writing(self._vault, path).folder.is_writable
        except (AccessDenied, FileNotFoundError, IsADirectoryError):
            return False

    def people(self, path: AnyPath = "") -> People:
        """Who this identity is, who opens the path's class, and who can give access."""
        return people(self._vault, path)

    def signer(self, path: AnyPath) -> str | None:
        """Who signed a file, once all of it has been checked. None if it is not signed."""
        return posix.details(paths.for_reading(self._vault, path)).signer

    def invite_device(self, name: str) -> str:
        """Return the code with which another device of yours joins. It is a secret."""
        from ..vault.joining import invite_device

        return invite_device(self._vault, name)

    def conflict_path(self, path: AnyPath, version: bytes) -> str:
        """Where `check --repair` would keep a second version of a file."""
        folder, _, name = paths.normal(path).rpartition("/")
        return f"{folder}/{conflict_name(name, version)}"

    @overload
    def mirror(
        self, source: AnyPath, target: AnyPath, *, two_way: Literal[True], **options: Any
    ) -> "SyncedBothWays": ...

    @overload
    def mirror(
        self, source: AnyPath, target: AnyPath, *, two_way: Literal[False] = False, **options: Any
    ) -> "Synced": ...

    def mirror(  # type: ignore[misc]
        self,
        source: AnyPath,
        target: AnyPath,
        *,
        delete: bool = False,
        exclude: Iterable[str] = (),
        checksum: bool = False,
        update: bool = False,
        max_delete: int | None = None,
        target_fs: "Extras | None" = None,
        two_way: bool = False,
        watch: bool | Event = False,
        yes: bool = False,
        dry_run: bool = False,
        callback: Callback = DEFAULT_CALLBACK,
    ) -> "Synced | SyncedBothWays":
        """As `hackey sync`: a side in the vault starts with hackey://. An error stops it.

        With `target_fs`, the target lies in that filesystem's vault. With `two_way`, it raises
        `UsageError` where the command would ask, unless `yes`. `watch` keeps it running: if that
        is an event, until it is set.
        """
        from ..transfer.sync import Sync, require_sensible

        sides = stringify_path(source), stringify_path(target)
        one_way = {
            "delete": delete,
            "checksum": checksum,
            "update": update,
            "target_fs": bool(target_fs),
        }
        require_sensible(two_way, bool(watch), dry_run, one_way)
        if two_way:
            from ..transfer.two_way.run import TwoWay, answering

            both_ways = TwoWay(self._vault, *sides, exclude, max_delete)
            if not watch:
                return both_ways.run(answering(yes), reraise, callback, dry_run=dry_run)
            from ..transfer.two_way.watch import watch_and_log

            return watch_and_log(both_ways, yes, watch if isinstance(watch, Event) else Event())
        job = Sync(self._vault, *sides, reraise, target_fs._vault if target_fs else None)
        plan = job.compare(
            exclude, delete=delete, checksum=checksum, update=update, max_delete=max_delete
        )
        return plan if dry_run else job.run(callback)

    def trash(self, path: AnyPath, recursive: bool = False, *, version: object = None) -> None:
        """Move a file or folder to its class's trash. `rm` does not go through it."""
        trash.discard(self._vault, path, recursive, seen_of(version))

    def list_trash(self, path: AnyPath = "") -> "list[Trashed]":
        return trash.contents(self._vault, path)

    def restore(self, path: AnyPath, to: AnyPath | None = None, id: str | None = None) -> list[str]:
        """Bring back from the trash what was last deleted at a path, and say where it is."""
        return trash.restore(self._vault, path, to, id)

    def empty_trash(self, path: AnyPath = "", older_than_days: float | None = None) -> None:
        for each in trash.to_empty(self._vault, path, older_than_days):
            trash.erase(self._vault, each)

    def versions(self, path: AnyPath) -> "list[Version]":
        """Those of a file, or of all that a folder holds or has held. The newest come first."""
        from ..vault.versions import versions

        return versions(self._vault, path)

    def open_version(self, path: AnyPath, id: str) -> Reader:
        """Open one of `versions` for reading. A symlink gives its target."""
        from ..vault.versions import live_place, open_version

        return Reader(self, open_version(live_place(self._vault, path), id, PREFETCH)[0])

    def restore_version(
        self,
        path: AnyPath,
        *,
        at: "When | None" = None,
        id: str | None = None,
        to: AnyPath | None = None,
        delete: bool = False,
        dry_run: bool = False,
    ) -> "Restored":
        """As `hackey versions restore`. A path that fails stops no other: see the `errors`."""
        from ..transfer.restore import restore

        return restore(self._vault, path, at, id, to, delete=delete, dry_run=dry_run)

    def kept_since(self, path: AnyPath) -> datetime | None:
        """The earliest time at which the path's class can be shown, or None if it keeps nothing."""
        from ..vault.moments import as_datetime

        keep = paths.for_reading(self._vault, path).folder.keys.record.keep
        return as_datetime(keep.earliest(time.time_ns())) if keep.since else None

    def as_of(self, at: "When") -> Self:
        """This filesystem with the option `at`, without unlocking the identity again."""
        options = {**self.storage_options, "at": at}
        past = type(self)(**options, skip_instance_cache=True)
        past._vault = self._vault.with_settings(past._vault.settings)
        return past

    def locate(self, path: AnyPath, stored: bool = False) -> str:
        """The stored path of a plain one or, with `stored`, the reverse. Neither need exist."""
        return (plain_path if stored else stored_path)(self._vault, stringify_path(path))
