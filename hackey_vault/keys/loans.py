"""Keys of single classes, lent to a process that has no identity. They stay in its memory.

A loan is one epoch's secret for each class. It opens nothing below the class, and nothing
written after the class's next rotation.
"""

import struct
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ..errors import UsageError
from .manifest import Manifest
from .unlock import ClassKeys

_LENT = struct.Struct(">48s32s")  # vault id, class id and epoch salt; the epoch's secret


@dataclass(repr=False)
class _Borrowed:
    secret: bytes
    loans: int = 0
    keys: ClassKeys | None = None


_borrowed: dict[bytes, _Borrowed] = {}
_lock = threading.Lock()


def make_loan(classes: Iterable[ClassKeys]) -> bytes:
    return b"".join(_LENT.pack(keys.context + keys.epoch_salt, keys.secret) for keys in classes)


def borrow(loan: bytes) -> None:
    """Let every filesystem in this process use the keys from `HackeyFileSystem.lend`."""
    with _lock:
        for name, secret in _parse(loan):
            _borrowed.setdefault(name, _Borrowed(secret)).loans += 1


def give_back(loan: bytes) -> None:
    """Undo one `borrow`. Files that are open stay readable until they are closed."""
    with _lock:
        for name, _ in _parse(loan):
            if borrowed := _borrowed.get(name):
                borrowed.loans -= 1
                if not borrowed.loans:
                    del _borrowed[name]


def any_borrowed() -> bool:
    return bool(_borrowed)


def borrowed_keys(manifest: Manifest, class_name: str) -> ClassKeys | None:
    record = manifest.record(class_name)
    context = manifest.vault_id + record.id
    borrowed = _borrowed.get(context + record.epoch_salt)
    if borrowed and borrowed.keys is None:
        borrowed.keys = ClassKeys(context, record, borrowed.secret)
    return borrowed.keys if borrowed else None


def _parse(loan: bytes) -> Iterator[tuple[bytes, bytes]]:
    if len(loan) % _LENT.size:
        raise UsageError("that is not a loan; pass what HackeyFileSystem.lend returned")
    return _LENT.iter_unpack(loan)
