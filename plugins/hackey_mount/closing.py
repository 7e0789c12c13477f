"""Which closes commit.

The kernel reports the close of every copy of a descriptor. Two kinds do not mean that the writer
has finished, and to commit then would put an empty or half-written file in place of the old one.
Where /proc cannot tell, a close commits; and the release of the last copy always does.
"""

import os
import threading
from contextlib import suppress

_PATIENCE = 1.0


def is_bystander(closer: int, user: int) -> bool:
    """Whether a child drops an inherited descriptor, while the thread that used it lives on."""
    if closer == user or not os.path.exists(f"/proc/{closer}"):
        return False
    return os.path.exists(f"/proc/{user}") and not os.path.exists(f"/proc/{closer}/task/{user}")


def keeps_a_copy(closer: int, path: str) -> bool:
    """Whether a process still has the file open, as after a shell's `> file`."""
    found = threading.Event()

    def search() -> None:
        with suppress(OSError):
            for descriptor in os.listdir(f"/proc/{closer}/fd"):
                with suppress(FileNotFoundError):
                    if os.readlink(f"/proc/{closer}/fd/{descriptor}") == path:
                        found.set()
                        return

    # A kernel may hold these links back during an exec, which is itself waiting for this close.
    thread = threading.Thread(target=search, daemon=True)
    thread.start()
    thread.join(_PATIENCE)
    return found.is_set()
