"""The watcher, which keeps a vault in step with a policy file, its directory and the clock."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from ...admin.publish import ClassNotEmpty, Edit, Report, publish, require_admin
from ...errors import AccessDenied, IdentityError, PolicyError, UsageError, explain
from ...folders.archive import Archive
from ...folders.folder import NOW
from ...keys.draft import Draft
from ...keys.events import Demote, FewerWriters, events_in
from ...keys.hierarchy import Hierarchy
from ...keys.manifest import Manifest
from ...vault.open import Vault
from ...words import some
from ..planning import renames, signing
from ..planning.mass_removal import mass_removal
from ..planning.watcher_marks import WatcherMark
from ..reading import policy_file
from ..reading.directory import Answer
from ..reading.model import Policy
from ..reading.parse import parse
from .admitting import Admitter
from .background import BackgroundRewriter
from .polling import Poller
from .progress import SigningState, in_present_names, matches, signing_state
from .pruning import Pruner
from .retiring import RetirementClock, next_retirement
from .saves import HalfSaveDetector, SaveDetector, SavedFile
from .unattended import safe_part, without_shorter_keeping, without_unsafe_signing

_FIRST_RETRY = 1.0
_RECHECK = 5.0
"""The longest wait between tries at the store, and between looks at what others did to it."""
_IDLE_REMOTE = 30.0
"""That wait when nothing is known to be due, and the store is one whose requests cost money."""
_MOST_LISTED = 50
_BY_HAND = "if that is meant, run `hackey apply`"
_AFTER_A_LOSS = "keys they saved still open older files"
_AFTER_A_DEMOTION = "keys they saved can sign files of older epochs"
_NO_POLICY = Policy(Hierarchy(), {}, {}, ())


class _HeldBack(Exception):
    """The whole change waits for `apply`."""


class Watcher:
    """Applies the whole policy at each save, each new answer of its directory, and each arrival.

    While the newest save cannot be applied, it admits nobody and grants nothing.
    """

    def __init__(self, vault: Vault, path: str, poll: bool, log: Callable[[str], None]) -> None:
        self._vault, self._path, self._log = vault, path, log
        self._saves = SaveDetector(path, vault.settings.vault, poll, log)
        self._mark = WatcherMark(vault, path)
        self._rewriter = BackgroundRewriter(vault, log)
        self._poller = Poller(None, log)
        self._admitter = Admitter(vault, log)
        self._retirements = RetirementClock(log)
        self._pruner = Pruner(vault, log)
        self._to_announce = True
        self._stopping = False
        self._half_saves = HalfSaveDetector()
        self._pending: Policy | None = None
        """Saved, and not yet tried on a store that answered."""
        self._saved: Policy | None = None
        """The newest save, if it is valid and whole."""
        self._is_current = False
        """Whether that is the policy in force."""
        self._answer_seen: Answer | None = None
        self._awaited: list[str] = []
        """The people whom the policy in force names, and who have yet to join."""
        self._held: Policy | None = None
        """Held back whole. It comes into force once someone has applied it by hand."""
        self._in_force: Policy | None = None
        """The last policy that was applied, whose end dates and rotations are still carried out."""
        self._signing_seen: SigningState | None = None
        """How far signing had got when the last policy was applied; None if the signer was busy."""
        self._waiting: Policy | None = None
        """That policy, to apply again once they are signed."""
        self._looked_at = b""
        """The digest of the manifest for which `_due` holds and `_held` was compared."""
        self._due = math.inf
        self._next_try = 0.0
        self._delay = _FIRST_RETRY
        self._failure = ""
        self._notes: list[str] = []
        self._logged: set[str] = set()
        """The notes that were last logged for this save, which no poll should repeat."""

    def run(self) -> None:
        """Watch until `stop`. Every failure is only logged, except ceasing to be an admin."""
        self._log(f"watching {self._path}")
        try:
            with closing(self._saves):
                while not self._stopping:
                    if version := self._saves.saved():
                        self._take(version)
                    self._poller.start_if_due()
                    if time.monotonic() >= self._next_try or (self._has_news and not self._failure):
                        self._try()
                    self._saves.wait()
        except AccessDenied as error:
            self._close()
            raise AccessDenied(f"this identity is not an admin any more: {error}") from None
        self._close()  # not after another exception, which may be how a hung store was abandoned

    @property
    def _has_news(self) -> bool:
        return self._poller.answer is not None and self._poller.answer is not self._answer_seen

    def _close(self) -> None:
        self._rewriter.close()
        self._mark.close()

    def stop(self) -> None:
        """Make `run` return. This is safe to call from a signal handler or another thread."""
        self._stopping = True
        self._saves.wake()

    def check_setup(self) -> None:
        """Raise for each mistake in the setup that no later save or retry could put right."""
        policy = None
        try:
            data = policy_file.read(self._path, self._vault.settings.vault, unattended=True)
            policy = parse(data, self._path)
        except policy_file.UnsafePolicy:
            raise
        except (OSError, PolicyError):
            pass  # logged in its turn
        try:
            _ = self._vault.identity  # a passphrase is asked for now, even if the store is away
            manifest = self._vault.manifest(NOW)
            require_admin(self._vault, manifest)
            if policy:
                self._require_vault(policy, manifest)
        except (IdentityError, AccessDenied, UsageError):
            raise
        except Exception as error:
            self._failed(error)

    def _require_vault(self, policy: Policy, manifest: Manifest) -> None:
        if mismatch := policy.mismatch(manifest):
            raise PolicyError(f"{self._path}: {mismatch}")

    def _take(self, version: SavedFile) -> None:
        """Parse a new save, and queue it for the next try unless it looks half-written."""
        self._pending = self._saved = self._held = self._waiting = None
        self._is_current = False
        try:
            if version.problem:
                raise PolicyError(version.problem)
            policy = parse(version.data, self._path)
        except PolicyError as error:
            self._log(f"nothing changed: {error}")
            return
        if self._half_saves.is_cut_short(version, policy):
            self._held, self._looked_at = policy, b""
            self._log(
                f"held back: {self._path} is its last version with the end cut off, "
                f"so it may be half-written; {_BY_HAND}"
            )
        else:
            self._pending, self._to_announce = policy, True
        self._next_try = 0.0

    def _try(self) -> None:
        """Do whatever is waiting for the store, and settle when to try next."""
        try:
            if self._to_announce:
                self._announce()
            self._resume()
            self._catch_up()
            self._admit(self._keep_time())
        except AccessDenied:
            raise
        except Exception as error:  # each kind of store has failures of its own
            self._failed(error)
            return
        if self._failure:
            self._log("the store works again")
        self._failure, self._delay = "", _FIRST_RETRY
        is_idle = not (self._held or self._waiting or (self._in_force and self._in_force.is_timed))
        pause = _IDLE_REMOTE if is_idle and "://" in self._vault.settings.vault else _RECHECK
        pause = _FIRST_RETRY if self._rewriter.is_busy and self._waiting else pause
        self._next_try = time.monotonic() + min(pause, self._due - time.time())

    def _catch_up(self, *, for_newcomers: bool = False) -> None:
        """Apply a new save, or the last one again if its people have changed."""
        if self._pending:
            self._logged = set()
        if self._pending and self._pending is not self._saved:
            self._saved = self._pending
            self._poller = Poller(self._saved.directory, self._log)
        elif for_newcomers:  # nothing is granted by an answer that may be minutes old
            self._poller = Poller(self._poller.directory, self._log)
        if self._pending or for_newcomers or self._has_news:
            answer = self._poller.answer
            if self._saved:
                self._apply(self._saved, answer)
            self._pending, self._answer_seen, self._looked_at = None, answer, b""

    def _admit(self, manifest: Manifest) -> None:
        """Admit requests, and give their classes to those who have joined, by whatever means."""
        if not (self._in_force and self._is_current):
            return
        answer = self._poller.answer
        is_informed = not self._in_force.directory or (answer and answer is self._in_force.answer)
        if is_informed and self._admitter.has_requests(manifest):
            policy = in_present_names(self._in_force, manifest)
            self._log_change(self._admitter.admit(policy, manifest))
            manifest, self._looked_at = self._vault.manifest(NOW), b""
        if any(map(manifest.hierarchy.has_key, self._awaited)):
            self._catch_up(for_newcomers=True)

    def _announce(self) -> None:
        """Leave the watcher's mark in the store: at start, and at each save in case it has gone.

        The mark only lets commands warn, so the work goes on if it cannot be written.
        """
        require_admin(self._vault, self._vault.manifest(NOW))
        self._to_announce = False
        try:
            self._mark.put()
        except OSError as error:
            self._log(f"commands will not know of this watcher: {explain(error)}")

    def _resume(self) -> None:
        """Apply the policy again once signing, by this watcher or a command, has moved on."""
        if self._waiting is None or self._rewriter.is_busy:
            return
        if signing_state(self._waiting, self._vault.manifest(NOW)) != self._signing_seen:
            self._pending, self._waiting = self._waiting, None

    def _failed(self, error: Exception) -> None:
        if explain(error) != self._failure:
            self._failure = explain(error)
            self._log(f"will retry: {self._failure}")
        self._next_try = time.monotonic() + self._delay
        self._delay = min(2 * self._delay, _RECHECK)

    def _apply(self, saved: Policy, answer: Answer | None) -> None:
        applied = policy = replace(saved, answer=answer)
        awaited: list[str] = []

        def edit(draft: Draft, manifest: Manifest) -> None:
            nonlocal applied, awaited
            self._require_vault(policy, manifest)
            now, present = time.time(), manifest.hierarchy
            applied, outdated = renames.in_vault_names(policy, manifest)
            awaited = policy.waiting(present)
            alike = renames.suspected_renames(present, applied.enrolled(present), self._holds_files)
            wanted = renames.without_suspected_renames(present, applied.wanted(present, now), alike)
            allowed, self._notes = safe_part(manifest, wanted, self._holds_files)
            self._notes += policy.notes_on_people(present)
            self._notes += outdated + [
                f"held back: class {new} would replace {old} without its files; "
                f"{renames.advice(new, old)}, or else run `hackey class remove {old}`"
                for new, old in alike.items()
            ]
            if problem := mass_removal(present, allowed):
                whose = "the policy, with its directory," if answer else "the policy"
                raise _HeldBack(_mass_removal_alarm(whose, problem))
            applied = renames.with_class_names(applied, alike)
            if stay := applied.unsigned & present.signed:
                self._notes.append(f"held back: {some(sorted(stay))}: {signing.STAYS_SIGNED}")
            if never := signing.unsigned_within_reach(manifest, allowed) - allowed.signed:
                self._notes.append(f"held back: {signing.advice(never)}")
            applied, not_shortened = without_shorter_keeping(applied, manifest)
            self._notes += not_shortened
            allowed, not_signed = without_unsafe_signing(manifest, allowed)
            self._notes += not_signed
            for_now = signing.without_waiting_readers(manifest, allowed, strict=False)
            applied.edit(draft, manifest, for_now, now)

        try:
            if not self._publish(edit) and self._pending:
                self._log(f"nothing to change for {self._path}")
            self._in_force, self._is_current, self._held = applied, True, None
            self._awaited = awaited
            self._sign(saved)
        except _HeldBack as error:
            self._log(str(error))
            self._held, self._is_current = policy, False
        except ClassNotEmpty:
            raise  # a file arrived just now, and the next try will see it
        except UsageError as error:
            self._log(f"nothing changed: {error}")
            self._is_current = False

    def _sign(self, policy: Policy) -> None:
        """Start signing the files that the policy has signed, and wait for what is held back."""
        if not policy.hierarchy.signed:
            return
        state = signing_state(policy, self._vault.manifest(NOW))
        if state.unfinished:
            self._waiting, self._signing_seen = policy, None
            if not self._rewriter.is_busy:
                self._signing_seen = state
                if state.ready:
                    self._rewriter.start_signing(state.ready)

    def _keep_time(self) -> Manifest:
        """End the memberships, rotate the classes and start the upkeep whose time has come."""
        manifest = self._vault.manifest(NOW)
        if manifest.digest != self._looked_at:
            require_admin(self._vault, manifest)
            if self._held and matches(self._held, manifest):
                self._log(f"the vault now matches {self._path}")
                self._in_force, self._held, self._is_current = self._held, None, True
                self._awaited = self._in_force.waiting(manifest.hierarchy)
                if not self._saved:  # it had looked half-written, so its directory is not polled
                    self._pending = self._in_force if self._in_force.directory else None
                    self._saved = None if self._pending else self._in_force
            if self._in_force and (mismatch := self._in_force.mismatch(manifest)):
                self._log(f"no longer keeping time: {mismatch}")
                self._in_force = None
            self._due = self._next_due(manifest)
        if self._due <= time.time():
            self._on_schedule()
        self._looked_at = manifest.digest
        self._pruner.start_if_due(manifest, self._in_force)
        if (
            self._in_force
            and self._retirements.is_due(self._in_force)
            and not self._rewriter.is_busy
        ):
            policy = in_present_names(self._in_force, manifest)
            if classes := self._retirements.classes(policy, manifest):
                self._rewriter.start_retiring(classes)
        return manifest

    def _schedule(self, manifest: Manifest) -> Policy:
        """The policy in force. If its file is out of order, leavers still lose their classes."""
        policy, answer = self._in_force or _NO_POLICY, self._poller.answer
        if answer and not self._is_current and policy.directory == self._poller.directory:
            return in_present_names(policy, manifest).with_leavers(answer, manifest.hierarchy)
        return in_present_names(policy, manifest) if policy.is_timed else _NO_POLICY

    def _next_due(self, manifest: Manifest, after: float = -math.inf) -> float:
        """Any change ends the memberships whose date is kept in the vault, so those count too."""
        kept = (end for ends in manifest.hierarchy.until.values() for end in ends.values())
        return min([self._schedule(manifest).next_due(manifest, after), *kept])

    def _on_schedule(self) -> None:
        now = time.time()

        def edit(draft: Draft, manifest: Manifest) -> None:
            present, timed = manifest.hierarchy, self._schedule(manifest)
            self._require_vault(timed, manifest)
            wanted, self._notes = timed.without_ended(present, now), []
            if problem := mass_removal(present, wanted):
                has_leavers = timed.directory and not self._is_current
                whose = "following the directory" if has_leavers else "ending memberships"
                if not (has_leavers and self._held and self._held.answer):  # or it has been said
                    self._notes = [_mass_removal_alarm(whose, problem)]
                wanted = present
            timed.edit(draft, manifest, wanted, now)

        self._publish(edit)
        self._due = self._next_due(self._vault.manifest(NOW), after=now)

    def _publish(self, edit: Edit) -> bool:
        report = publish(self._vault, edit, via="watch", announce=self._warn_of_upgrade)
        self._log_change(report)
        for note in _first([each for each in self._notes if each not in self._logged]):
            self._log(note)
        self._logged = set(self._notes)
        return bool(report.manifest or self._notes)

    def _log_change(self, report: Report) -> None:
        if report.manifest:
            next_step = [_AFTER_A_LOSS] if report.lost and report.rotated else []
            if any(isinstance(each, Demote | FewerWriters) for each in events_in(report.changes)):
                next_step.append(_AFTER_A_DEMOTION)
            until = next_retirement(self._pending or self._in_force)
            lines = _first(report.lines()) + [f"{each}, until {until}" for each in next_step]
            self._log(f"manifest {report.manifest}: {'; '.join(lines)}")

    def _warn_of_upgrade(self, planned: Report) -> None:
        self._log(planned.upgrade_warning)

    def _holds_files(self, name: str) -> bool:
        folder = self._vault.folder(name)
        return folder.holds_files() or Archive(folder).holds_content()


def _mass_removal_alarm(whose: str, problem: str) -> str:
    return f"ALARM: held back: {whose} {problem}, so they all keep their access; {_BY_HAND}"


def _first(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LISTED
    return [*lines[:_MOST_LISTED], f"and {more:,} more"] if more > 0 else lines
