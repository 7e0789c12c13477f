"""Whether a manifest, whose signatures hold, may be taken for the vault's state."""

import logging
from functools import cache

from ..errors import IntegrityError, OutdatedCopy
from ..identity.trust import Trust
from ..keys.manifest import Manifest
from ..stores.backend import Backend
from .kept import Kept
from .pins import Pin, Pins, claimed
from .read_only import read_only
from .settings import Settings

_log = logging.getLogger("hackey_vault")


def require_expected(manifest: Manifest, settings: Settings, location: str) -> None:
    """Hold it against what the user said to trust, and what the sender of a pickle had seen."""
    trust, charter = Trust.parse(settings.trust), manifest.charter.number
    number, (vault_id, _, digest) = settings.min_manifest, (settings.seen or "").partition(":")
    is_other = trust.fingerprint not in ("", manifest.fingerprint)
    if is_other and manifest.charter.took_over_from(trust.fingerprint):
        fault = f"{claimed(trust.fingerprint)}; then put it in any --trust or HACKEY_TRUST too"
    elif is_other:
        fault = (
            f"is signed by authority {manifest.fingerprint}, not by the trusted "
            f"{trust.fingerprint}; check the location and the fingerprint"
        )
    elif vault_id not in ("", manifest.vault_id.hex()):
        fault = "holds another vault than the sender's; check the path"
    elif trust.vault not in ("", manifest.vault_id.hex()):
        fault = "holds another vault than the one that you were told to trust; check the location"
    elif charter < trust.charter:
        fault = (
            f"was rolled back, or forked by a removed admin: its newest manifest is of charter "
            f"{charter}, but you were told to trust {trust.charter} or later; tell an admin"
        )
    elif 0 < trust.charter < charter:
        return
    elif manifest.number < number:
        fault = (
            f"was rolled back, or lags: its newest manifest is "
            f"{manifest.number}, but the sender had seen {number}"
        )
    elif digest and not manifest.descends_from(number, bytes.fromhex(digest)):
        fault = f"has forked: it does not follow from the sender's manifest {number}"
    else:
        return
    raise IntegrityError(f"{location} {fault}")


def admit(manifest: Manifest, pins: Pins, known: Pin | None, store: Backend) -> Backend:
    """Hold it against what this machine has seen. An outdated copy's store refuses every change."""
    if known and (objection := known.objection(manifest)):
        raise IntegrityError(f"{store.location} {objection}")
    removal = pins.missed_removal(manifest)
    if removal is None or (known and known.is_own):
        return store
    vouched = (k for k in Kept(pins, manifest.vault_id).manifests() if not removal.objection(k))
    if _may_be_forged(manifest, removal) and not any(map(manifest.led_to, vouched)):
        raise IntegrityError(f"{store.location} {removal.objection(manifest)}")
    message = (
        f"{store.location} is an old copy of its vault: it lacks the removal in manifest "
        f"{removal.number}, so it can only be read. To put it back in service, an admin runs "
        "`hackey recover`; `hackey trust --reset` makes it a vault of its own, without the removal"
    )
    _warn_once(manifest.digest, message)
    return read_only(store, lambda: OutdatedCopy(message))


def _may_be_forged(manifest: Manifest, removal: Pin) -> bool:
    """Whether its signer may be an admin, or an authority, who has been replaced since."""
    if manifest.fingerprint != removal.fingerprint:
        return bool(removal.charter or manifest.charter.number)
    return manifest.charter.number < removal.charter and manifest.signer != manifest.authority_key


@cache
def _warn_once(_about: bytes, message: str) -> None:
    _log.warning("%s", message)


def tell_what_happened(manifest: Manifest, known: Pin, location: str) -> None:
    """Say once, to a machine that last saw `known`, that the vault did not simply go on."""
    if not known.is_kept_by(manifest):
        _log.warning(
            "%s is now under charter %d. Manifest %d, which this machine saw under charter %d, is "
            "no part of it: it was a removed admin's fork, or hidden from the authority. Files "
            "written meanwhile need an admin; see `hackey log` and `hackey check`",
            *(location, manifest.charter.number, known.number, known.charter),
        )
    for entry in manifest.history(after=known.number):
        for event in entry.events:
            if event.action in ("recover", "restore"):
                lost = ", and changes were lost. If someone was removed lately, see `hackey tree`"
                outcome = lost if event.action == "recover" else "; see `hackey log`"
                _log.warning("%s was recovered as manifest %d%s", location, entry.number, outcome)
