"""The watcher's hourly upkeep of versions: checkpoints that are due, and then pruning.

It has a thread of its own, so that no removal waits for it.
"""

import threading
import time
from collections.abc import Callable

from fsspec.callbacks import Callback

from ...admin.publish import Report
from ...admin.recording import record
from ...errors import explain
from ...keys.manifest import Manifest
from ...trust.timeline import Timeline
from ...upkeep.findings import ALTERATIONS
from ...upkeep.versions import prune
from ...vault.open import Vault
from ...words import count, some
from ..reading.model import Policy

EVERY = 3600.0
_MOST_LOGGED = 20


class Pruner:
    def __init__(self, vault: Vault, log: Callable[[str], None]) -> None:
        self._vault, self._log = vault, log
        self._next = 0.0
        self._checkpoint_every = 0
        self._thread: threading.Thread | None = None

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._next

    def start_if_due(self, manifest: Manifest, policy: Policy | None) -> None:
        every = policy.checkpoint_every if policy else 0
        if self._thread and self._thread.is_alive():
            self._next = time.monotonic() + EVERY if self.is_due else self._next
        elif self.is_due or every != self._checkpoint_every:
            self._next, self._checkpoint_every = time.monotonic() + EVERY, every
            if every or "versions" in manifest.features:
                self._thread = threading.Thread(target=self._run, args=[manifest], daemon=True)
                self._thread.start()  # it is safe to cut off

    def _run(self, manifest: Manifest) -> None:
        for work, what in ((self._record, "recording"), (self._prune, "pruning")):
            try:
                work(manifest)
            except Exception as error:  # each kind of store has failures of its own
                self._log(f"{what} stopped until the next hour: {explain(error)}")

    def _prune(self, _: Manifest) -> None:
        if dropped := prune(self._vault, None):
            self._log(f"pruned {count(dropped, 'version')}")

    def _record(self, manifest: Manifest) -> None:
        if not self._checkpoint_every:
            return
        timeline, keeping = (
            Timeline(manifest),
            [*filter(manifest.period_of, manifest.hierarchy.under)],
        )
        last = (timeline.checkpoints(name)[:1] for name in keeping)
        oldest = min((found[0][1].time if found else 0 for found in last), default=0)
        if time.time() - oldest < self._checkpoint_every - EVERY / 2:  # so the nearest hour
            return
        findings, recorded = record(
            self._vault, None, (), None, Callback(), via="watch", announce=self._warn
        )
        self._log(f"recorded a checkpoint of {some(recorded) or 'no class'}")
        findings.sort(key=lambda each: each.problem not in ALTERATIONS)
        for finding in findings[:_MOST_LOGGED]:
            self._log(f"{'ALARM: ' * (finding.problem in ALTERATIONS)}{finding}")
        if findings[_MOST_LOGGED:]:
            self._log(f"`hackey check` lists all {len(findings):,} problems")

    def _warn(self, planned: Report) -> None:
        self._log(planned.upgrade_warning)
