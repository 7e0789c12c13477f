"""Keys of single classes, lent to a process that has no identity. They stay in its memory.

A loan is one epoch's secret for each class. It opens nothing below the class, and nothing
written after the class's next rotation.
"""

import struct
from collections.abc import Iterable, Iterator

from ..errors import UsageError
from .manifest import Manifest
from .unlock import ClassKeys

_LENT = struct.Struct(">48s32s")  # vault id, class id and epoch salt; the epoch's secret
_borrowed: dict[bytes, bytes] = {}


def make_loan(classes: Iterable[ClassKeys]) -> bytes:
    return b"".join(_LENT.pack(keys.context + keys.epoch_salt, keys.secret) for keys in classes)


def borrow(loan: bytes) -> None:
    """Let every filesystem in this process use the keys from `HackeyFileSystem.lend`."""
    _borrowed.update(_parse(loan))


def give_back(loan: bytes) -> None:
    """Stop using borrowed keys. Files that are open stay readable until they are closed."""
    for name, _ in _parse(loan):
        _borrowed.pop(name, None)


def any_borrowed() -> bool:
    return bool(_borrowed)


def is_borrowed(keys: ClassKeys) -> bool:
    return keys.context + keys.epoch_salt in _borrowed


def borrowed_keys(manifest: Manifest, class_name: str) -> ClassKeys | None:
    record = manifest.record(class_name)
    context = manifest.vault_id + record.id
    secret = _borrowed.get(context + record.epoch_salt)
    return None if secret is None else ClassKeys(context, record, secret)


def _parse(loan: bytes) -> Iterator[tuple[bytes, bytes]]:
    if len(loan) % _LENT.size:
        raise UsageError("that is not a loan; pass what HackeyFileSystem.lend returned")
    return _LENT.iter_unpack(loan)
