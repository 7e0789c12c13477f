"""What storage has deleted or rolled back since a checkpoint, as far as headers tell.

`check` reads every file whole, so it also finds damage, and says how to mend each loss.
"""

from collections.abc import Iterable

from fsspec.callbacks import Callback

from ..folders.listing import Node, Role
from ..vault.open import Vault
from .comparison import Comparison
from .findings import ALTERATIONS
from .inventory import look_at
from .sweep import everything_in, sweep


def losses(vault: Vault, classes: Iterable[str], callback: Callback) -> dict[str, int]:
    """How many there are in each class that has any. One with no checkpoint costs nothing."""
    found = {}
    for name in classes:
        comparison = Comparison(vault.folder(name))
        if not comparison.last.name:
            continue
        nodes, _ = everything_in(vault, name, (), thorough=False)
        files = [(name, node) for node in nodes if node.role in (Role.FILE, Role.MARKER)]
        for sighting in filter(None, sweep(vault, _look, files, None, callback, headers_only=True)):
            comparison.inventory.add(sighting, is_in_place=True)
        comparison.run(vault.manifest())
        counts = comparison.counts(comparison.findings)
        if lost := sum(counts[problem] for problem in ALTERATIONS):
            found[name] = lost
    return found


def _look(vault: Vault, class_name: str, node: Node) -> bytes | None:
    return look_at(vault.folder(class_name), node.path, hashed=False)
