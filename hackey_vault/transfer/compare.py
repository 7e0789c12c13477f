"""Whether files of one size, on the two sides of a sync, are alike."""

import logging
from collections.abc import Callable, Generator, Sequence
from functools import partial

from ..errors import IntegrityError, explain
from ..format.header import UnknownEpoch
from ..threads import concurrently
from ..vault.open import Vault
from .copying import same_bytes
from .helpers import share
from .sides import Found, Side

Pairs = tuple[Sequence[Found], Sequence[Found]]
"""The source's files, and their namesakes in the target."""
_READ_AT_ONCE = 4
_log = logging.getLogger("hackey_vault")


def compare(
    vault: Vault, source: Side, target: Side, pairs: Pairs, checksum: bool
) -> Generator[tuple[int, bool | OSError], None, None]:
    """Yield each pair's index, in any order, with the answer or what kept it from being given."""

    def attempt(index: int) -> tuple[int, bool | OSError]:
        try:
            return index, _is_alike(source, target, pairs, checksum, index)
        except IntegrityError as error:
            if isinstance(error, UnknownEpoch):
                return index, error
            # If the damage is the source's, sending it fails too.
            _log.warning("sending again: %s", explain(error).partition(";")[0])
        except FileNotFoundError:
            pass
        except OSError as error:
            return index, error
        return index, False

    def cost(index: int) -> int:
        return 200 + pairs[0][index].size // 1000 if checksum else 40

    indices, threads = range(len(pairs[0])), vault.backend.traits.concurrency
    if threads > 1:
        yield from concurrently(attempt, indices, _READ_AT_ONCE if checksum else threads)
        return
    sides = [partial(type(side), top=side.top) for side in (source, target)]
    for index, is_alike in share(vault, partial(_comparing, sides, pairs, checksum), indices, cost):
        yield attempt(index) if is_alike is None else (index, is_alike)


def _comparing(
    sides: Sequence[Callable[[Vault], Side]], pairs: Pairs, checksum: bool, vault: Vault
) -> Callable[[int], bool]:
    return partial(_is_alike, sides[0](vault), sides[1](vault), pairs, checksum)


def _is_alike(source: Side, target: Side, pairs: Pairs, checksum: bool, index: int) -> bool:
    found, old = source.examine(pairs[0][index]), target.examine(pairs[1][index])
    if old.kind != found.kind or old.size != found.size:
        return False
    if checksum or found.kind == "symlink":
        return same_bytes(source.content(found), target.content(old))
    return target.is_same_time(old.mtime_ns, found.mtime_ns)
