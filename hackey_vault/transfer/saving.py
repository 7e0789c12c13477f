"""Writing whole files by their path, at once or as part of a transaction."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

from ..errors import UsageError
from ..folders.body import BLOCK_SIZE
from ..folders.content import NewFile
from ..format.header import Attributes
from ..stores.backend import Buffer, Terms
from ..vault import paths
from ..vault.open import Vault
from ..vault.paths import AnyPath


class Saver(NamedTuple):
    vault: Vault
    hold: Callable[[NewFile], None] | None = None
    """If given, it takes each file in place of a commit."""

    @contextmanager
    def expecting(self, targets: Iterable[AnyPath]) -> Iterator[None]:
        """Around saving many files, so that their folders are checked once and not for each."""
        by_class = defaultdict(list)
        for target in () if self.vault.backend.traits.has_directories else targets:
            with suppress(OSError, UsageError):  # saving it will say so
                if parts := paths.split(target):
                    by_class[parts[0]].append(parts[1:])
        with ExitStack() as stack:
            for name, inside in by_class.items():
                with suppress(OSError):
                    stack.enter_context(
                        paths.for_writing(self.vault, name).folder.expecting(inside)
                    )
            yield

    def save(
        self, path: AnyPath, attributes: Attributes, content: bytes | Iterable[Buffer], terms: Terms
    ) -> None:
        folder, inside = paths.for_writing(self.vault, path)
        if isinstance(content, bytes) and len(content) <= BLOCK_SIZE and not self.hold:
            folder.write(inside, attributes, content, terms, renew=False)
            return
        blocks: Iterable[Buffer] = [content] if isinstance(content, bytes) else content
        new = folder.create(inside, attributes, terms)
        try:
            if self.hold:
                self.hold(new)
            for block in blocks:
                new.write(block)
            new.finish()
            if not self.hold:
                new.commit()
        except BaseException:
            new.discard()
            raise
