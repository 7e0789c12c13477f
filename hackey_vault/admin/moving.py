"""Moving a vault to another store, so that it is never in use in both.

1. The files are copied while people go on working. The new store has no manifest, so is no vault.
2. The old store gets a *notice*: a manifest that names the new place, under which nobody writes.
3. What changed meanwhile is copied, until a pass finds nothing to do.
4. The new store gets the notice's successor, the *arrival*, and then the older manifests.

Each step can be told from the two stores, so a move goes on from wherever it was stopped.
"""

import logging
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from ..errors import OutdatedCopy, UsageError, VaultError, explain
from ..folders.clashes import with_hidden
from ..folders.commit import FOR_WRITING, NOW, wait_out_writers
from ..folders.listing import Node, Role
from ..keys import events
from ..keys.manifest import Manifest
from ..stores.backend import TEMPORARY_DIR, Backend, Terms
from ..stores.connect import connect
from ..transfer.callbacks import Callback
from ..transfer.own_store import OwnStore
from ..trust.judge import is_past
from ..upkeep.layout import AT_THE_TOP
from ..upkeep.mirror import Contents, Journal, Mirror
from ..vault import manifests, relocation, verdicts
from ..vault.locate import plain_path
from ..vault.open import Vault
from ..vault.pins import location_tag
from ..vault.relocation import MARKER
from ..vault.state import state_dir
from ..words import count, some
from .publish import new_line, require_admin
from .releases import upgrade_warning

_MOST_PASSES = 8
_MOST_RACES = 100
_POLL, _LONGEST_WAIT = 1.0, 30
_SHOWN = 10
_log = logging.getLogger("hackey_vault")

Progress = Callable[[str, int], Callback]
"""Gives the callback for a pass, from its title and its bytes."""


@dataclass
class Move:
    """What a move did."""

    store: str
    """Where the vault now lies."""
    files: int = 0
    """How many stored objects the vault has there, not counting manifests."""
    size: int = 0
    """The total bytes of those objects."""
    late: list[str] = field(default_factory=list)
    """For a move that is run again: the files that had since reached the old store, now copied."""
    left_behind: list[str] = field(default_factory=list)
    """The late files that were not copied, because they or the vault changed in the new store."""


class MovePlan(NamedTuple):
    files: int
    size: int
    strays: list[str]
    """What lies at the top of the old store, and is no part of the vault."""
    deletions: int
    """How many files the new store has from an earlier time, which the vault no longer has."""
    locks_out_releases: bool


class _Marker:
    """A file in the new store that says which vault, and which run of the move, is filling it.

    The run that started last wins. Otherwise a slow run could go on changing a store that a quicker
    one has put in service.
    """

    def __init__(self, store: Backend, vault_id: bytes) -> None:
        self._store = store
        self._vault_id = vault_id.hex().encode()
        self._ours = b"%s %s" % (self._vault_id, os.urandom(16).hex().encode())
        self._good_until = 0.0

    def _read(self) -> bytes:
        with suppress(FileNotFoundError, NotADirectoryError), self._store.open(MARKER) as source:
            return source.head
        return b""

    def exists(self) -> bool:
        return self._read().startswith(self._vault_id)

    def put(self) -> None:
        sink = self._store.create(MARKER)
        try:
            sink.write(self._ours)
            sink.commit(Terms(durable=True))
        finally:
            sink.abort()

    def require_ours(self, max_age: float = FOR_WRITING) -> None:
        started = time.monotonic()
        if not (max_age and self._store.traits.remote and started < self._good_until):
            if self._read() != self._ours:
                raise VaultError(
                    f"another `hackey vault move` to {self._store.location} has taken over, or "
                    "has cancelled this one"
                )
            self._good_until = started + max_age

    def remove(self) -> None:
        self._store.delete_many([MARKER])


class Mover:
    def __init__(self, old: Vault, new: Vault, progress: Progress = lambda *_: Callback()) -> None:
        self._old, self._new, self._progress = old, new, progress
        self._target = target = new.store
        if hasattr(target, "store"):
            raise UsageError("a copy cannot be verified through a cache; name the store itself")
        if not target.location.isprintable():
            raise UsageError("the new store's name has a character that cannot be printed")
        old.warns_of_move = False
        self._manifest = old.manifest(NOW)
        require_admin(old, self._manifest)
        self._marker = _Marker(target, self._manifest.vault_id)
        name = location_tag(f"{old.store.location}\0{target.location}")
        self._journal = Journal(os.path.join(state_dir(), "moves", name))
        self._mirror = Mirror(old, target, self._journal, self._marker.require_ours)

    def move(self, announce: Callable[[MovePlan], None] = lambda _: None) -> Move:
        """Move the vault.

        `announce` gets the plan before anything is written, and may raise to stop.
        """
        manifest, location = self._manifest, self._target.location
        if location == self._old.store.location and not manifest.moved_to:
            contents = Contents.of(self._mirror.source)
            return Move(location, len(contents.files), contents.size)
        self._require_this_move(manifest)
        if arrival := self._arrival():
            return self._finish_again(arrival)

        contents = self._checked_contents(is_thorough=True)
        is_resumed, found = self._require_room()
        strays = {path.partition("/")[0] for path in contents.files} - AT_THE_TOP
        deletions = len(self._mirror.surplus(contents, found))
        locks_out = bool(upgrade_warning(manifest.features, ["moved"]))
        announce(MovePlan(len(contents.files), contents.size, sorted(strays), deletions, locks_out))
        connect(self._new.settings.vault, self._new.settings.target_options, create=True)
        if not is_resumed:
            self._journal.clear()
        self._marker.put()

        if not manifest.moved_to:
            self._copy("copy", contents)
            self._copy("catch up", self._checked_contents())  # so that writers are kept out briefly
        relocation.note_unfinished(self._old.store.location, location)
        notice = self._leave_notice()
        try:
            contents = self._copy_the_rest()
            self._arrive(notice)
        except (OSError, UsageError):
            _log.warning(
                "nobody can write to the vault until this move is finished, by running it again, "
                "or given up, by running it with --cancel"
            )
            raise
        return Move(location, len(contents.files), contents.size)

    def cancel(self, confirm: Callable[[str], None] = lambda _: None) -> bool:
        """Keep the vault where it is. Return whether there was a notice to take back."""
        notice, location = self._manifest, self._target.location
        self._require_this_move(notice)
        doubt = ""
        try:
            if self._marker.exists() and not self._arrival():
                self._marker.put()  # which stops any run that is under way
            arrival = self._arrival()
        except VaultError as error:
            arrival, doubt = None, explain(error)
        if arrival:
            raise UsageError(f"the vault is in use at {location}; move it back from there")
        if not notice.moved_to:
            return False
        if any(notice.led_to(each) and each.number > notice.number for each in self._remembered()):
            raise UsageError(
                f"this machine has seen the vault in use at {location}; if that store is lost "
                "for good, put this one back in service with `hackey recover`"
            )
        confirm(doubt)
        if not self._publish(self._successor(notice, events.CancelMove())):
            raise VaultError("the vault changed meanwhile; run this again")
        self._old.store.delete_many(
            [manifests.Position.of(notice).key]
        )  # older releases balk at it
        return True

    def _remembered(self) -> list[Manifest]:
        return list(self._old.memory.everything(self._manifest.vault_id).proofs)

    def _require_this_move(self, manifest: Manifest) -> None:
        """Refuse a vault that has left for another store, or that this machine may not write to."""
        if manifest.moved_to != self._target.location:
            self._old.require_writable()

    def _newest_there(self) -> Manifest | None:
        item = manifests.newest(self._target, chartered=True)
        return manifests.load_newest(self._target, item, None)[1] if item else None

    def _arrival(self) -> Manifest | None:
        """The new store's newest manifest, if the vault has been put in service there."""
        notice, there = self._manifest, self._newest_there()
        is_later = notice.moved_to and there and there.number > notice.number
        return there if there and is_later and is_past(notice, there) else None

    def _require_room(self) -> tuple[bool, Contents]:
        """Return whether the new store is partly filled by an earlier run, and what it holds."""
        location, there = self._target.location, self._newest_there()
        is_former_home = there and there.moved_to and there.led_to(self._manifest)
        if there and not is_former_home:
            raise UsageError(f"there is already a vault at {location}; choose an empty place")
        self._require_apart()
        found, is_resumed = Contents.of(self._target), self._marker.exists()
        if self._manifest.moved_to and not is_resumed:
            raise VaultError(
                f"{location} no longer holds what was moved there; check that it is mounted, "
                "or give the move up with --cancel"
            )
        if found.files and not (is_resumed or is_former_home):
            raise UsageError(f"{location} is not empty; choose an empty place")
        return is_resumed, found

    def _require_apart(self) -> None:
        for outer, inner in ((self._old, self._new), (self._new, self._old)):
            address = outer.store.location.partition(" (")[0]
            is_same_server = inner.store.location.endswith(outer.store.location[len(address) :])
            is_below = is_same_server and inner.store.location.startswith(f"{address}/")
            is_local = os.path.isabs(inner.store.location)
            if is_below or (is_local and OwnStore(outer).around(inner.store.location)):
                raise UsageError("one store lies within the other; choose a place outside it")

    def _checked_contents(self, *, is_thorough: bool = False) -> Contents:
        """List the old store, and refuse to go on if the new one cannot hold all of it.

        `is_thorough` looks for folders that no listing shows, with a request for each file.
        """
        contents, traits = Contents.of(self._mirror.source), self._target.traits
        paths, directories = list(contents.files), set(contents.directories)
        if is_thorough:
            nodes = with_hidden(self._mirror.source, (Node(Role.FILE, (), path) for path in paths))
            directories.update(node.stored_path for node in nodes if node.role is Role.HIDDEN)
        faults = {
            f"too long for it, as it takes {traits.max_key_size:,} bytes once encrypted; "
            "use fewer levels or shorter names": [
                path for path in paths if len(os.fsencode(path)) > traits.max_key_size
            ],
            "the name of both a file and a folder; run `hackey check --repair`": [
                path for path in paths if path in directories
            ],
            "no name that the vault wrote, nor plain text; see `hackey check`": [
                path for path in paths if not path.isprintable()
            ],
        }
        for fault, found in faults.items():
            if found:
                raise UsageError(
                    f"{self._target.location} cannot hold {count(len(found), 'path')} "
                    f"({some(self._named(found), _SHOWN)}): each is {fault}"
                )
        return contents

    def _named(self, stored_paths: list[str]) -> list[str]:
        names = dict.fromkeys(stored_paths, "")
        for path in names:
            with suppress(OSError, UsageError):
                names[path] = plain_path(self._old, path)
        return list(dict.fromkeys(name or path for path, name in names.items()))

    def _copy(self, title: str, contents: Contents) -> int:
        with self._progress(title, contents.size) as callback:
            return self._mirror.update(contents, callback)

    def _successor(self, old: Manifest, event: events.Event, moved_to: str = "") -> Manifest:
        if not (verdict := self._old.verdict()).may_write:
            raise OutdatedCopy(verdicts.only_for_reading(self._old.store.location, verdict))
        line, signer = new_line(old.number + 1, "command", [event]), self._old.identity
        return old.successor(
            signer, old.charter, old.features, old.hierarchy, {}, line, moved_to=moved_to
        )

    def _publish(self, manifest: Manifest) -> bool:
        if is_published := manifests.publish(self._old.store, manifest):
            self._old.published(manifest)
        return is_published

    def _leave_notice(self) -> Manifest:
        for _ in range(_MOST_RACES):
            self._marker.require_ours(NOW)
            newest = self._old.manifest(NOW)
            require_admin(self._old, newest)
            self._require_this_move(newest)
            if newest.moved_to:
                return newest
            manifests.finish_charter(self._old.store, newest)
            notice = self._successor(newest, events.MoveOut(), self._target.location)
            if self._publish(notice):
                return notice
        raise VaultError("other changes kept getting in first; run this again")

    def _copy_the_rest(self) -> Contents:
        source = self._mirror.source
        wait_out_writers(source if source.traits.remote else self._target)
        self._wait_for_unfinished_writes()
        for _ in range(_MOST_PASSES):
            if not self._copy("verify", contents := self._checked_contents()):
                return contents
        raise VaultError(
            f"{self._target.location} still differs from the old store after {_MOST_PASSES} "
            "passes; stop any tool that writes to either, and see `hackey doctor`"
        )

    def _wait_for_unfinished_writes(self) -> None:
        """Wait for writes that older releases began before the notice, and will still finish."""
        source, before, deadline = self._mirror.source, None, time.monotonic() + _LONGEST_WAIT
        abandoned = {key.rpartition("/")[2] for key in source.abandoned_writes()}
        while writes := {
            each for each in source.entries(TEMPORARY_DIR) if each.name not in abandoned
        }:
            if writes == before or time.monotonic() > deadline:
                _log.warning(
                    "the old store has %s. If an older release finishes one, bring it by running "
                    "this again with --vault set to the old store",
                    count(len(writes), "unfinished write"),
                )
                return
            before = writes
            time.sleep(_POLL)

    def _arrive(self, notice: Manifest) -> None:
        self._marker.require_ours(NOW)
        if self._old.manifest(NOW).digest != notice.digest:
            raise VaultError("the move was cancelled, or the vault recovered, meanwhile")
        arrival = self._successor(notice, events.MoveIn())
        if not manifests.publish(self._target, arrival):
            raise VaultError(
                f"another manifest reached {self._target.location} first; run this again"
            )
        self._new.memory.reset(arrival)
        self._new.published(arrival)
        relocation.note_arrival(self._old.store.location, self._target.location)
        self._bring_older_manifests(notice)

    def _bring_older_manifests(self, notice: Manifest) -> None:
        """Copy the manifests from before the notice.

        This comes after the arrival, or one of them would be taken for the newest.
        """
        source, last = self._mirror.source, manifests.Position.of(notice)
        older = {each for each in manifests.positions(source) if each < last}
        there = {each for each in manifests.positions(self._target) if each < last}
        mirror = Mirror(self._old, self._target, self._journal, lambda: None)
        for position in sorted(older - there, reverse=True):
            with suppress(FileExistsError), source.open(position.key) as stored:
                mirror.copy(position.key, stored, Terms(exclusive=True))
        self._target.delete_many([position.key for position in sorted(there - older)])
        self._marker.remove()

    def _finish_again(self, newest: Manifest) -> Move:
        notice = self._manifest
        if self._marker.exists():
            self._bring_older_manifests(notice)
        self._new.manifest(NOW)
        relocation.note_arrival(self._old.store.location, self._target.location)
        contents = Contents.of(self._mirror.source)
        result = Move(self._target.location, len(contents.files), contents.size)
        if self._journal:
            # After any change of the vault, a late file could be that of someone who was removed.
            may_write = newest.number == notice.number + 1
            mirror = Mirror(self._old, self._target, self._journal, self._new.require_writable)
            with self._progress("verify", contents.size) as callback:
                late, left_behind = mirror.bring_late(contents, may_write, callback)
            result.late, result.left_behind = self._named(late), self._named(left_behind)
        return result
