"""Which closes commit.

The kernel reports the close of every copy of a descriptor. Some do not mean that the writer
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


def parent_of(process: int) -> int:
    with suppress(OSError), open(f"/proc/{process}/stat", "rb") as file:
        return int(file.read().rpartition(b")")[2].split()[1])
    return process


def keeps_a_copy(processes: set[int], path: str) -> bool:
    """Whether one of them still has the file open, as after a shell's `> file`."""
    found = threading.Event()

    def search() -> None:
        for process in processes:
            with suppress(OSError):
                for descriptor in os.listdir(f"/proc/{process}/fd"):
                    with suppress(FileNotFoundError):
                        if os.readlink(f"/proc/{process}/fd/{descriptor}") == path:
                            found.set()
                            return

    # A kernel may hold these links back during an exec, which is itself waiting for this close.
    thread = threading.Thread(target=search, daemon=True)
    thread.start()
    thread.join(_PATIENCE)
    return found.is_set()
