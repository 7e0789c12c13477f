"""Writing whole files by their path, at once or as part of a transaction."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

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
