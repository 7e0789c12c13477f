"""The face of administration. It stands above `policy`, as it can apply one."""

from collections.abc import Iterable, Mapping
from typing import Any

from .admin.change import Change
from .admin.publish import Report, initialise
from .identity.choice import PathLike
from .policy.apply import apply_policy
from .policy.presence import AnnouncedChange
from .vault.open import Vault
from .vault.settings import Settings


class Authority:
    """The authority of a vault. Takes the options of `HackeyFileSystem`."""

    def __init__(
        self,
        vault: PathLike | None = None,
        *,
        identity: str | None = None,
        key_file: PathLike | None = None,
        trust: str | None = None,
        target_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._vault = Vault(Settings.resolve(vault, identity, key_file, trust, target_options))

    def init(self) -> str:
        """Make a new, empty vault, and return the fingerprint that its members should trust."""
        return initialise(self._vault)

    def change(self) -> Change:
        return AnnouncedChange(self._vault)

    def apply(
        self, policy: PathLike, *, dry_run: bool = False, readmit: Iterable[str] = ()
    ) -> Report:
        """Make the vault match a policy file, in one manifest.

        A key that a command replaced is held back, unless `readmit` names its person.
        """
        return apply_policy(self._vault, policy, dry_run=dry_run, readmit=readmit)
