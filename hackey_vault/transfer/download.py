"""From the vault onto the local disk."""

import re
import warnings
from collections.abc import Callable, Sequence

from ..folders import posix
from ..folders.moves import WHOLE_FILE_PREFETCH
from ..vault import paths
from ..vault.open import Vault
from ..vault.paths import AnyPath
from .callbacks import Callback
from .closed_folders import opened_to_owner
from .destination import Destination, NameTaken
from .opened import Content, Opened, OpenedLocally, is_pipe, same_bytes
from .own_store import OwnStore
from .plan import Job
from .runner import OnError
from .sending import OnSent, Sender, Sent, counted
from .trees import VaultTree
from .walk import Found

# The name under which Hugging Face's `datasets` fetches a file into its cache.
_IN_DATASETS_CACHE = re.compile(r"[/\\][0-9a-f]{64}(\.py)?\.incomplete$")
_CACHED_IN_PLAIN = (
    "Hugging Face datasets is copying a file from the vault into its cache, unencrypted, and will "
    "go on serving that copy after the file changes or your access ends; pass streaming=True to "
    "load_dataset, and delete what it has cached (by default in ~/.cache/huggingface/datasets)"
)


class Download(Sender):
    def __init__(
        self,
        vault: Vault,
        root: str | None,
        *,
        source: VaultTree | None = None,
        preserve_times: bool = False,
    ) -> None:
        """`root` is the destination as the caller named it; None if they named every target.

        With `preserve_times`, a file that is replaced also gets its source's mode.
        """
        super().__init__(vault, source or VaultTree(vault), may_share=root is not None)
        self._root = root
        self._store = OwnStore(vault)
        self._preserve_times = preserve_times
        self._destination = Destination(root, self._store, replaces_modes=preserve_times)

    def run(
        self,
        jobs: Sequence[Job],
        callback: Callback,
        on_error: OnError,
        on_sent: OnSent | None = None,
    ) -> None:
        if not self._root:
            return super().run(jobs, callback, on_error, on_sent)
        self._store.refuse(self._root, self._root)
        targets = (job.target for job in jobs if job.target != self._root or not job.is_dir)
        with opened_to_owner(self._root, targets):
            return super().run(jobs, callback, on_error, on_sent)

    def one(self, job: Job, callback: Callback) -> Sent:
        if not self._root and _IN_DATASETS_CACHE.search(job.target):
            warnings.warn(_CACHED_IN_PLAIN, RuntimeWarning, stacklevel=1)
        while True:
            try:
                return super().one(job, callback)
            except NameTaken as taken:
                if not self._was_renamed(job, taken):
                    raise
                self._destination.respell(taken.twin, taken.filename)

    def _was_renamed(self, job: Job, taken: NameTaken) -> bool:
        """Whether what is in the way is the same thing, from before its name changed in case."""
        below = job.target[len(taken.filename) :]
        if not taken.twin or taken.twin in self.done or not job.source.endswith(below):
            return False
        source = job.source.removesuffix(below)
        if self._source.find(f"{source.rpartition('/')[0]}/{taken.twin.rpartition('/')[2]}"):
            return False
        with self._source.open(Found(source)) as new, OpenedLocally(taken.twin) as old:
            return new.kind == old.kind and (
                new.kind == "folder" or same_bytes(new.blocks(), old.blocks())
            )

    def _can_repeat(self, job: Job) -> bool:
        return not is_pipe(job.target)

    def _make_folder(self, target: str, source: Opened) -> None:
        self._destination.make_folder(target, source.mode & 0o777 | 0o700)

    def _finish_folder(self, target: str, source: Opened) -> None:
        self._destination.finish_folder(target, source.mode, source.mtime_ns)

    def _save(self, job: Job, source: Opened, content: Content) -> bytes:
        stamp = job.seen.stamp if job.seen else None
        if source.kind == "symlink" and isinstance(content, bytes):
            self._destination.symlink(content.decode("utf-8", "surrogateescape"), job.target, stamp)
        else:
            mtime_ns = source.mtime_ns if self._preserve_times else None
            self._destination.save(job.target, source.mode & 0o777, content, mtime_ns, stamp)
        return source.version

    def stream(self, path: AnyPath, write: Callable[[bytes], object], callback: Callback) -> None:
        with posix.open_regular(paths.for_reading(self._vault, path), WHOLE_FILE_PREFETCH) as file:
            callback.set_size(file.size)
            for block in counted(file.blocks(), callback):
                write(bytes(block))
