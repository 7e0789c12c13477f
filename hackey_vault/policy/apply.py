"""Making a vault match a policy, on someone's word."""

import logging
import os
import time

from ..admin.publish import Report, publish
from ..errors import VaultError
from ..identity.choice import PathLike
from ..keys.draft import Draft
from ..keys.manifest import Manifest
from ..keys.rotation import Rotation, plan_rotation
from ..vault.open import Vault
from . import source
from .model import Policy
from .parse import parse
from .revoked import withhold

_log = logging.getLogger(__name__)
_MOST_WARNINGS = 20


def apply_policy(vault: Vault, path: PathLike, *, dry_run: bool = False) -> Report:
    """Make the vault match the policy at `path`, in one manifest."""
    plan = Plan(vault, path)
    report = plan.make(dry_run=dry_run)
    for warning in plan.warnings:
        _log.warning("%s", warning)
    return report


class Plan:
    """What a policy would change. The file and the clock are read once, here."""

    def __init__(self, vault: Vault, path: PathLike) -> None:
        self._vault = vault
        self._policy = _load(vault, os.path.expanduser(path))
        self._now = time.time()
        self.warnings: list[str] = []

    def make(self, *, dry_run: bool = True) -> Report:
        """Work the plan out against the newest manifest."""
        return publish(self._vault, self._work_out, via="apply", dry_run=dry_run)

    def publish(self) -> Report:
        """Publish exactly what `make` reported, or nothing."""
        return publish(self._vault, self._repeat, via="apply")

    def _work_out(self, draft: Draft, manifest: Manifest) -> None:
        self._edit(draft, manifest)
        self._manifest, self._draft = manifest, draft
        _, given_back = withhold(manifest, draft.finish())
        self.warnings = [f"this undoes a command: {each}" for each in given_back[:_MOST_WARNINGS]]
        if (more := len(given_back) - _MOST_WARNINGS) > 0:
            self.warnings.append(f"this undoes {more:,} more such changes")

    def _repeat(self, draft: Draft, manifest: Manifest) -> None:
        self._edit(draft, manifest)
        if manifest.digest == self._manifest.digest:
            return
        effect = _effect(draft)
        if effect.events and _summary(effect) != _summary(_effect(self._draft)):
            raise VaultError(
                "the vault changed after the plan was made, and the plan no longer holds; "
                "nothing was applied, so see `hackey log` and apply the policy again"
            )

    def _edit(self, draft: Draft, manifest: Manifest) -> None:
        wanted = self._policy.wanted(manifest.hierarchy, self._now)
        self._policy.edit(draft, manifest, wanted, self._now)


def _load(vault: Vault, path: str) -> Policy:
    return parse(source.read(path, vault.settings.vault), path)


def _effect(draft: Draft) -> Rotation:
    return plan_rotation(draft.base, draft.finish(), draft.rotated)


def _summary(effect: Rotation) -> object:
    return set(effect.events), effect.new_key, effect.gained, effect.lost
