"""What is left in the store of a class that has just been removed."""

import logging
from collections.abc import Sequence
from contextlib import suppress

from ..folders.archive import Archive
from ..folders.commit import wait_out_writers
from ..folders.conflicts import conflict_name
from ..folders.folder import ClassFolder
from ..folders.listing import Role
from ..folders.moves import WHOLE_FILE_PREFETCH, Place, copy_as_new

_log = logging.getLogger("hackey_vault")


def clear_away(folders: Sequence[ClassFolder], heir: Place | None = None) -> None:
    """Delete removed classes' directories, once no writer can still believe that they exist.

    A file that arrived after its class was found empty was reported as saved, so it is kept. If the
    class's other files were moved to `heir`, it follows them.
    """
    if folders:
        wait_out_writers(folders[0].backend)
    for folder in folders:
        with suppress(OSError):  # `check --repair` removes what is left
            Archive(folder).erase()
        try:
            if heir:
                _hand_over(folder, heir)
            folder.remove_tree((), files=False)
        except OSError:
            _log.warning(
                "%s is kept, since someone may have written to class %r as it was being removed; "
                "run `hackey check`, which says how to get those files back",
                folder.stored_path(()),
                folder.name,
            )


def _hand_over(folder: ClassFolder, heir: Place) -> None:
    for node in list(folder.scan((), deep=True)):
        if node.role is Role.FILE:
            with folder.open(node.path, WHOLE_FILE_PREFETCH) as file:
                target = heir.child(*node.path)
                if target.folder.find(target.path):
                    target = heir.child(*node.path[:-1], conflict_name(node.path[-1], file.version))
                copy_as_new(file, target)
                folder.remove_file(node.path, file.source)
            _log.warning(
                "%s was written as its class was removed, and is now %s", file.name, target
            )
