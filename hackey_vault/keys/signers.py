"""Who made each change, as far as signatures prove it."""

from collections.abc import Iterator

from ..identity.keys import halves
from .history import AUTHORITY, FORMER_AUTHORITY, Entry
from .manifest import Manifest


def attributed(manifest: Manifest) -> Iterator[tuple[Entry, str | None]]:
    """Each line of the history, oldest first, with its signer's name or None."""
    charter = manifest.charter
    authorities = {halves(key)[1]: FORMER_AUTHORITY for key in charter.former}
    authorities[manifest.authority_key] = AUTHORITY
    admins: dict[bytes | None, str] = {}
    last = 0
    for entry in manifest.history():
        if not charter.number:  # the authority signed the whole of it
            yield entry, AUTHORITY
            continue
        key = entry.proven_signer(manifest.vault_id) if entry.number > last else None
        last = entry.number if key else last
        # An admin who claims the vault keeps their name for what they did before.
        is_claim = any(event.action == "claim" for event in entry.events)
        is_authority = key in authorities and (is_claim or key not in admins)
        yield entry, authorities[key] if key and is_authority else admins.get(key)
        for action, person, public in entry.events if is_authority else ():
            if action == "add admin":
                admins[halves(public)[1]] = person
            elif action in ("remove admin", "claim"):
                admins.pop(key if action == "claim" else halves(public)[1], None)
