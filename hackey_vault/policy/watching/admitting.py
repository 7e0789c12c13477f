"""The watcher's answer to the requests that newcomers and new devices leave in the store."""

from collections.abc import Callable

from ...admin.admission import admit
from ...admin.publish import Report
from ...admin.releases import upgrade_warning
from ...errors import UsageError
from ...keys.manifest import Manifest
from ...vault import joining
from ...vault.joining import Pending
from ...vault.open import Vault
from ..reading.model import Policy


class Admitter:
    def __init__(self, vault: Vault, log: Callable[[str], None]) -> None:
        self._vault, self._log = vault, log
        self._refusals: set[str] = set()
        """Those of the last look. Their requests are still in the store at the next."""

    def has_requests(self, manifest: Manifest) -> bool:
        if any(each.keys for each in joining.pending(self._vault.store, manifest)):
            return True
        self._refusals.clear()
        return False

    def admit(self, policy: Policy, manifest: Manifest) -> Report:
        """Admit the people whom `policy` names, and their devices. It is in the vault's names."""
        listed, refusals = policy.listed(manifest.hierarchy), set[str]()
        is_open_to_older_releases = bool(upgrade_warning(manifest.features, ["devices"]))

        def refuse(line: str) -> None:
            if line not in self._refusals and line not in refusals:
                self._log(line)
            refusals.add(line)

        def is_wanted(request: Pending) -> bool:
            person, device = request.invitation.person, request.invitation.device
            if not policy.names(person):
                reason = "neither the policy nor its directory names them"
            elif is_open_to_older_releases and (device or request.invitation.until):
                reason = (
                    "that adds the feature 'devices', and older releases would stop opening the "
                    f"vault; once everyone has upgraded, run `hackey member admit {person}`"
                )
            else:
                return True
            whose = f"{person}'s device {device}" if device else person
            refuse(f"the request of {whose} was not admitted: {reason}")
            return False

        def may_join(request: Pending, name: str) -> bool:
            """To grant more than the policy, even for one manifest, would give away its keys."""
            person = request.invitation.person
            is_too_much = (
                person in listed.readers.get(name, ()) and not request.invitation.read_only
            )
            return person in listed.members.get(name, ()) and not is_too_much

        try:
            report = admit(self._vault, is_wanted, may_join, via="watch", on_refusal=refuse)
        except UsageError as error:
            refuse(f"nobody was admitted: {error}")
            report = Report()
        self._refusals = refusals
        return report
