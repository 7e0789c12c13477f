"""fsspec's interface, method by method. The work is done in the layers below."""

import errno
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING, Any

from fsspec.callbacks import DEFAULT_CALLBACK, Callback

from ..errors import UsageError
from ..folders import moves, posix
from ..folders.blame import failure
from ..folders.folder import FOLDER_MODE, NOW
from ..folders.posix import FileStatus
from ..format.names import to_bytes
from ..format.offsets import FIRST_CHUNK, STORED_CHUNK
from ..identity.names import normal_name
from ..kdf import sha256
from ..keys.loans import make_loan
from ..stores.backend import Terms
from ..transfer import bulk
from ..transfer.callbacks import SILENT
from ..transfer.copying import Copy
from ..transfer.download import Download
from ..transfer.plan import Job, Paths, Patterns, expand, is_many, listed, plan, reraise
from ..transfer.saving import Saver
from ..transfer.trees import LocalTree, VaultTree
from ..transfer.upload import Upload
from ..vault import listings, paths
from ..vault.listings import Info
from ..vault.open import forget_shared_vaults, shared_vault
from ..vault.paths import AnyPath
from ..vault.settings import Settings
from . import transaction as transactions
from .extras import Extras
from .opening import (
    PLAIN_FILE,
    binary_mode,
    open_for_writing,
    refuse_version,
    seen_of,
    terms_at,
    terms_at_each,
)
from .options import ResolvesOptions, as_options
from .reader import Reader
from .writer import byte_view

if TYPE_CHECKING:
    from ..upkeep.findings import Finding
    from ..upkeep.reencrypt import Reencryption


class HackeyFileSystem(Extras, metaclass=ResolvesOptions):
    """The folders of a vault that one identity can open. A path is CLASS/NAME.

    Options, each with its environment variable:

    - `vault` (HACKEY_VAULT): the path or fsspec URL of the store
    - `identity` (HACKEY_IDENTITY): a name in the OS keyring; not needed if there is just one
    - `key_file` (HACKEY_KEY_FILE): an identity file, in place of the keyring
    - `trust` (HACKEY_TRUST): the authority's fingerprint
    - `target_options`: options for the store's filesystem
    - `at`: a time, such as "yesterday" or a datetime, to read the files as they were then
    - `patterns`: False makes every path a name, except to `glob`
    - `min_manifest`: the lowest manifest number to accept; pickling sets it
    - `seen`: the only vault to accept, and the digest of its `min_manifest`; pickling sets it
    """

    protocol = "hackey"
    root_marker = ""
    _extra_tokenize_attributes = ("state_dir",)

    def __init__(self, patterns: bool = True, **options: Any) -> None:
        super().__init__()
        self._patterns = Patterns.ON if patterns else Patterns.OFF
        self._destroying = Patterns.WARY if patterns else Patterns.OFF
        self._vault = shared_vault(Settings(**options))

    def __reduce__(self) -> tuple[Any, ...]:
        patterns = self._patterns is not Patterns.OFF
        return _unpickle, (as_options(self._vault.settings_to_send(), patterns),)

    @classmethod
    def clear_instance_cache(cls) -> None:
        super().clear_instance_cache()
        forget_shared_vaults()

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        return list(map(paths.normal, path)) if isinstance(path, list) else paths.normal(path)

    def _tree(self) -> VaultTree:
        return VaultTree(self._vault, self.glob)

    def _saver(self) -> Saver:
        """Ask before handing work to other threads, which are in no transaction."""
        return Saver(self._vault, transactions.own_hold(self))

    @property
    def transaction(self) -> transactions.Transaction:
        """As fsspec's, but for this thread or task, and the threads that work for it."""
        return transactions.current(self) or transactions.Transaction(self)

    def start_transaction(self) -> transactions.Transaction:
        return transactions.begin(self)

    def end_transaction(self) -> None:
        transactions.end(self)

    @property
    def fsid(self) -> str:
        return self._vault.manifest().vault_id.hex()

    # Listing. Unlike fsspec's own, these let a refusal or an integrity error through.

    def info(self, path: AnyPath, **kwargs: Any) -> Info:
        return listings.info(self._vault, path)

    def ls(self, path: AnyPath, detail: bool = False, **kwargs: Any) -> Any:
        infos = listings.ls(self._vault, path)
        return infos if detail else [info["name"] for info in infos]

    def exists(self, path: AnyPath, **kwargs: Any) -> bool:
        return listings.type_of(self._vault, path) is not None

    lexists = exists

    def isfile(self, path: AnyPath) -> bool:
        return listings.type_of(self._vault, path) == "file"

    def isdir(self, path: AnyPath) -> bool:
        return listings.type_of(self._vault, path) == "directory"

    def find(
        self,
        path: AnyPath,
        maxdepth: int | None = None,
        withdirs: bool = False,
        detail: bool = False,
        **kwargs: Any,
    ) -> Any:
        found = listings.search(self._vault, paths.normal(path), maxdepth, withdirs)
        return found if detail else list(found)

    def walk(self, path: AnyPath, *args: Any, **kwargs: Any) -> Iterator[Any]:
        def omit_only_missing(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError):
                raise error

        if len(args) < 3 and kwargs.get("on_error", "omit") == "omit":
            kwargs["on_error"] = omit_only_missing
        yield from super().walk(path, *args, **kwargs)

    def du(self, path: AnyPath, total: bool = True, maxdepth: int | None = None, **kw: Any) -> Any:
        found = self.find(path, maxdepth, kw.get("withdirs", False), detail=True)
        sizes = {name: info["size"] for name, info in found.items()}
        return sum(sizes.values()) if total else sizes

    def expand_path(
        self, path: Paths, recursive: bool = False, maxdepth: int | None = None, **kwargs: Any
    ) -> list[str]:
        entries = expand(self._tree(), path, recursive, maxdepth, self._patterns)
        return [entry.path for entry in entries]

    def modified(self, path: AnyPath) -> datetime:
        return datetime.fromtimestamp(self.lstat(path).mtime_ns / 1e9, UTC)

    def ukey(self, path: AnyPath) -> str:
        """Differs after any write, though the size and the time be the same."""
        with suppress(FileNotFoundError, IsADirectoryError):
            folder, inside = paths.for_reading(self._vault, path)
            with folder.open(inside) as file:
                return sha256(file.version + to_bytes(file.name)).hex()
        return str(super().ukey(path))

    def checksum(self, path: AnyPath) -> int:
        return int(self.ukey(path), 16)

    # Reading and writing.

    def open(
        self,
        path: AnyPath,
        mode: str = "rb",
        block_size: int | None = None,
        cache_options: Any = None,
        compression: str | None = None,
        **kwargs: Any,
    ) -> Any:
        """As fsspec's. A writer also takes `permissions`, `mtime_ns`, `durable`, `replaces`."""
        if mode == "rb" and compression is None:
            return self._open(path)
        if binary_mode(mode) == "rb":
            return super().open(path, mode, compression=compression, **kwargs)
        helped = None if "autocommit" in kwargs else transactions.helped(self)
        autocommit = kwargs.setdefault("autocommit", not transactions.own_hold(self))
        place = paths.for_writing(self._vault, path)
        file = open_for_writing(
            self._vault, place, mode, compression, kwargs, helped.take if helped else None
        )
        if not autocommit:
            self.transaction.files.append(file)
        return file

    def _open(self, path: AnyPath, mode: str = "rb", **kwargs: Any) -> Any:
        if binary_mode(mode) == "rb":
            place = paths.for_reading(self._vault, path)
            return Reader(self, posix.open_regular(place, FIRST_CHUNK + STORED_CHUNK))
        place = paths.for_writing(self._vault, path)
        return open_for_writing(self._vault, place, mode, None, kwargs)

    def cat_file(
        self, path: AnyPath, start: int | None = None, end: int | None = None, **kwargs: Any
    ) -> bytes:
        return posix.read_range(paths.for_reading(self._vault, path), start, end)

    def cat(self, path: Paths, recursive: bool = False, on_error: str = "raise", **kw: Any) -> Any:
        read = partial(self.cat_file, **kw)
        return bulk.cat(self._tree(), path, recursive, on_error, read, self._patterns)

    def cat_ranges(
        self,
        paths: list[AnyPath],
        starts: Any,
        ends: Any,
        max_gap: int | None = None,
        on_error: str = "return",
        **kwargs: Any,
    ) -> list[bytes | Exception]:
        if not isinstance(paths, list):
            raise TypeError("paths must be a list")
        starts, ends = (each if is_many(each) else [each] * len(paths) for each in (starts, ends))
        ranges = list(zip(paths, starts, ends, strict=True))
        return bulk.each(self._vault, lambda range_: self.cat_file(*range_), ranges, on_error)

    def pipe_file(self, path: AnyPath, value: bytes, mode: str = "overwrite", **kw: Any) -> None:
        saver = self._saver()
        _pipe(saver, terms_at(saver, path, mode=mode, **kw), (path, value))

    def pipe(self, path: AnyPath | Mapping[str, bytes], value: Any = None, **kwargs: Any) -> None:
        items = list(path.items()) if isinstance(path, Mapping) else [(path, value)]
        saver = self._saver()
        targets = [target for target, _ in items]
        terms = terms_at_each(saver, targets, **kwargs)
        with saver.expecting(targets):
            bulk.each(self._vault, partial(_pipe, saver, terms), items)

    def touch(self, path: AnyPath, truncate: bool = True, **kwargs: Any) -> None:
        seen = seen_of(kwargs.get("replaces"))
        if seen and not truncate:
            raise UsageError("touch with truncate=False replaces no file; leave out replaces=")
        if truncate or seen is not None or not self.exists(path):
            self.pipe_file(path, b"", replaces=seen)
        else:
            self.utime(path, time.time_ns())

    # Transfers.

    def put(
        self,
        lpath: Paths,
        rpath: Paths,
        recursive: bool = False,
        callback: Callback = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **kwargs: Any,
    ) -> None:
        jobs = plan(LocalTree(), lpath, self._tree(), rpath, recursive, maxdepth, self._patterns)
        with transactions.holding(self) as hold:
            saver = Saver(self._vault, hold)
            terms = terms_at_each(saver, [job.target for job in jobs], **kwargs)
            Upload(saver, terms).run(jobs, callback, reraise)

    def put_file(
        self, lpath: AnyPath, rpath: AnyPath, callback: Callback = DEFAULT_CALLBACK, **kwargs: Any
    ) -> None:
        job = Job(LocalTree().normal(lpath), paths.normal(rpath))
        with transactions.holding(self) as hold:
            saver = Saver(self._vault, hold)
            Upload(saver, terms_at(saver, rpath, **kwargs)).one(job, callback)

    def get(
        self,
        rpath: Paths,
        lpath: Paths,
        recursive: bool = False,
        callback: Callback = DEFAULT_CALLBACK,
        maxdepth: int | None = None,
        **kwargs: Any,
    ) -> None:
        jobs = plan(self._tree(), rpath, LocalTree(), lpath, recursive, maxdepth, self._patterns)
        root = None if is_many(lpath) else LocalTree().normal(listed(lpath)[0])
        Download(self._vault, root).run(jobs, callback, reraise)

    def get_file(
        self, rpath: AnyPath, lpath: Any = None, callback: Callback = DEFAULT_CALLBACK, **kw: Any
    ) -> None:
        if hasattr(outfile := kw.get("outfile", lpath), "write"):
            Download(self._vault, None).stream(rpath, outfile.write, callback)
        else:
            job = Job(paths.normal(rpath), LocalTree().normal(lpath))
            Download(self._vault, None).one(job, callback)

    def copy(
        self,
        path1: Paths,
        path2: Paths,
        recursive: bool = False,
        maxdepth: int | None = None,
        on_error: str | None = None,
        **kwargs: Any,
    ) -> None:
        refuse_version(kwargs)
        jobs = plan(self._tree(), path1, self._tree(), path2, recursive, maxdepth, self._patterns)
        with transactions.holding(self) as hold:
            saver = Saver(self._vault, hold)
            terms = terms_at_each(saver, [job.target for job in jobs], kwargs.get("replaces"))
            bulk.copy(saver, jobs, on_error == "ignore", terms)

    def cp_file(self, path1: AnyPath, path2: AnyPath, **kwargs: Any) -> None:
        refuse_version(kwargs)
        with transactions.holding(self) as hold:
            saver = Saver(self._vault, hold)
            terms = terms_at(saver, path2, kwargs.get("replaces"))
            Copy(saver, terms).one(Job(paths.normal(path1), paths.normal(path2)), SILENT)

    # Folders, removing and moving.

    def mkdir(self, path: AnyPath, create_parents: bool = True, **kwargs: Any) -> None:
        """As fsspec's. It also takes `permissions`."""
        exist_ok = kwargs.get("exist_ok", False)
        if exist_ok and not paths.split(path):
            return
        folder, inside = paths.for_writing(self._vault, path)
        if not create_parents and not self.isdir(folder.plain(inside[:-1])):
            raise failure(errno.ENOENT, folder.plain(inside[:-1]))
        mode = kwargs.get("permissions", FOLDER_MODE) & 0o7777
        folder.make_folder(inside, mode, exist_ok=exist_ok)

    def makedirs(self, path: AnyPath, exist_ok: bool = False) -> None:
        self.mkdir(path, exist_ok=exist_ok)

    def rmdir(self, path: AnyPath) -> None:
        folder, inside = paths.for_removing(self._vault, path)
        folder.remove_folder(inside)

    def rm_file(self, path: AnyPath, *, version: object = None) -> None:
        """With `version`, it raises `FileChanged` unless that is the version removed."""
        if version is None:
            bulk.remove_one(self._vault, path, False)
        else:
            folder, inside = paths.for_removing(self._vault, path)
            folder.remove_file(inside, folder.source_of(inside, seen_of(version)))

    def rm(
        self,
        path: Paths,
        recursive: bool = False,
        maxdepth: int | None = None,
        *,
        version: object = None,
    ) -> None:
        """With `version`, it is `rm_file`."""
        if version is None:
            bulk.remove(self._tree(), path, recursive, maxdepth, self._destroying)
        else:
            bulk.require_one_file(len(listed(path)))
            self.rm_file(listed(path)[0], version=version)

    def mv(
        self,
        path1: Paths,
        path2: Paths,
        recursive: bool = False,
        maxdepth: int | None = None,
        **kwargs: Any,
    ) -> None:
        replaces, version = seen_of(kwargs.get("replaces")), seen_of(kwargs.get("version"))
        bulk.move(self._tree(), path1, path2, maxdepth, self._destroying, replaces, version)

    # Beyond fsspec. `Extras` has more.

    def replace(
        self, source: AnyPath, target: AnyPath, *, replaces: object = None, version: object = None
    ) -> None:
        """Rename to exactly `target`, like `os.replace`.

        `replaces` is what was seen at the target, as for `open`, and `version` at the source.
        """
        old, new = paths.for_removing(self._vault, source), paths.for_writing(self._vault, target)
        moves.move(old, new, seen_of(replaces), seen_of(version))

    def lstat(self, path: AnyPath) -> FileStatus:
        """Kind, size, mode bits and time. Unlike `info`, it reads and authenticates the header."""
        if not paths.split(path):
            return FileStatus("directory", 0, FOLDER_MODE, 0)
        return posix.lstat(paths.for_reading(self._vault, path))

    def chmod(self, path: AnyPath, mode: int) -> None:
        posix.set_attributes(paths.for_writing(self._vault, path), mode=mode)

    def utime(self, path: AnyPath, mtime_ns: int) -> None:
        posix.set_attributes(paths.for_writing(self._vault, path), mtime_ns=mtime_ns)

    def symlink(self, target: str, path: AnyPath) -> None:
        """Make `path` a symlink to `target`, like `os.symlink`."""
        self._saver().save(
            path, posix.SYMLINK, posix.symlink_content(target), Terms(exclusive=True)
        )

    def readlink(self, path: AnyPath) -> str:
        return posix.readlink(paths.for_reading(self._vault, path))

    def sync(self, path: AnyPath) -> None:
        """Make a file, or a folder's entries, survive a power cut, like `os.fsync`."""
        posix.sync(paths.for_reading(self._vault, path))

    def capacity(self) -> tuple[int, int] | None:
        """The store's total and free bytes, or None where it has no such thing."""
        return self._vault.backend.disk_usage()

    def lend(self, classes: Iterable[str]) -> bytes:
        """Return the present keys of these classes for `hackey_vault.borrow`. They are secret."""
        names = [classes] if isinstance(classes, str) else classes
        return make_loan(self._vault.folder(normal_name(name, "class"), NOW).keys for name in names)

    def reencrypt(
        self,
        class_name: str | None = None,
        *,
        executor: Executor | None = None,
        callback: Callback = DEFAULT_CALLBACK,
        dry_run: bool = False,
    ) -> "Reencryption":
        """Give a new file key to each file that an ended key or a rotation calls for.

        It covers one class, or all that open.
        """
        from ..upkeep.reencrypt import reencrypt

        return reencrypt(self._vault, class_name, executor, callback, dry_run=dry_run)

    def check(
        self,
        class_name: str | None = None,
        *,
        repair: bool = False,
        executor: Executor | None = None,
        callback: Callback = DEFAULT_CALLBACK,
    ) -> "list[Finding]":
        """Verify one class or all that open, and list what is damaged, stray or left over."""
        from ..upkeep.check import check

        return check(self._vault, class_name, repair, executor, callback)


def _pipe(saver: Saver, terms: Terms, item: tuple[AnyPath, Any]) -> None:
    path, value = item
    saver.save(path, PLAIN_FILE, value if isinstance(value, bytes) else [byte_view(value)], terms)


def _unpickle(options: dict[str, Any]) -> HackeyFileSystem:
    return HackeyFileSystem(**options)
