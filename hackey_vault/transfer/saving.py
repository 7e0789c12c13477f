"""Writing whole files by their path, at once or as part of a transaction."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from ..errors import UsageError
from ..folders.body import BLOCK_SIZE
from ..folders.moves import Place
from ..folders.writing import NewFile
from ..format.header import Attributes
from ..format.names import Path
from ..stores.backend import Buffer, Terms
from ..vault import paths
from ..vault.open import Vault
from ..vault.paths import AnyPath
from .trees import VaultTree
from .walk import as_text


class Saver:
    def __init__(
        self,
        vault: Vault,
        hold: Callable[[NewFile], None] | None = None,
        tree: VaultTree | None = None,
    ) -> None:
        """If given, `hold` takes each file in place of a commit, and `tree` says what the name of
        a class means. Otherwise it means the class that had it when it was first used here.
        """
        self.vault, self.hold, self.tree = vault, hold, tree or VaultTree(vault)

    def place(self, path: AnyPath) -> Place:
        return self.tree.place_now(path)

    @contextmanager
    def expecting(self, targets: Iterable[AnyPath]) -> Iterator[None]:
        """Around saving many files, so that their classes and folders are looked up once."""
        by_class: dict[str, list[Path]] = {}
        checks_folders = not self.vault.backend.traits.has_directories
        if not checks_folders:  # then one file of each folder names all the classes
            targets = {as_text(each).rpartition("/")[0]: each for each in targets}.values()
        for target in targets:
            with suppress(OSError, UsageError):  # saving it will say so
                if parts := paths.split(target):
                    by_class.setdefault(parts[0], []).extend([parts[1:]] * checks_folders)
        with ExitStack() as stack:
            for name, inside in by_class.items():
                with suppress(OSError):
                    stack.enter_context(self.place(name).folder.expecting(inside))
            yield

    def save(
        self, path: AnyPath, attributes: Attributes, content: bytes | Iterable[Buffer], terms: Terms
    ) -> bytes:
        """Returns the version that was written."""
        folder, inside = self.place(path)
        if isinstance(content, bytes) and len(content) <= BLOCK_SIZE and not self.hold:
            return folder.write(inside, attributes, content, terms, renew=False)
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
        return new.version
