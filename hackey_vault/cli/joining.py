"""whoami, and what a newcomer is told."""

import os
import shlex
import subprocess
import sys

import typer

from ..identity.public_key import PublicKey
from ..vault import identities, joining, named, wording
from ..vault.open import Vault
from ..vault.settings import Settings, own_identity
from ..words import some
from .options import As, Json, KeyFile, Store, Trust
from .output import local_time, note, say, say_json


def join_line(vault: Vault) -> str:
    """What someone runs whose key an admin has added."""
    store, name = joining.address_of(vault)
    words = ["hackey", "vault", "add", name, store, "--trust", str(vault.manifest().trust)]
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def note_no_class(vault: Vault) -> None:
    """For someone who opens nothing: say why, and what to do about it."""
    manifest, key, keychain = vault.manifest(), vault.identity.public_key, vault.keychain()
    if keychain.master:
        note("The vault has no classes yet; add one with `hackey class add NAME`.")
    elif keychain.person:
        note(f"You, {keychain.person}, are in no class; ask {wording.granters(manifest)} for one.")
    elif asked := joining.requests_by(vault.store, key):
        refusals = [joining.why_not_open(vault.store, manifest, each) for each in asked]
        if None in refusals:
            note(f"You are waiting for admission, by the watcher or {wording.granters(manifest)}.")
        else:
            note(f"You were not admitted: {refusals[0]}.")
    else:
        note(f"You are in no class with this key: {wording.unlisted(manifest, key)}.")


def whoami(
    as_json: Json = False,
    vault: Store = None,
    identity: As = None,
    key_file: KeyFile = None,
    trust: Trust = None,
) -> None:
    """Show your identity and public key, and what you can open in the vault.

    Example: hackey whoami
    """
    facts: dict[str, object] = dict.fromkeys(("vault", "name", "fingerprint", "person"))
    facts |= {"authority": False, "admin": False, "classes": [], "opens": [], "read_only_in": []}
    if not (vault or os.environ.get("HACKEY_VAULT") or named.load().default):
        reference = own_identity(identity, key_file)
        _show_identity(reference, identities.load(reference).public_key, facts, as_json)
        note("No vault is chosen; run `hackey join`, or `hackey vault add NAME STORE`.")
        if as_json:
            say_json(facts)
        return
    settings = Settings.resolve(vault, identity, key_file, trust)
    opened = Vault(settings)
    key = opened.identity.public_key  # which settles whose it is, if none was given
    _show_identity((opened.settings.identity, opened.settings.key_file), key, facts, as_json)
    keychain, store = opened.keychain(), named.shown(settings.vault)
    manifest = opened.manifest()
    admin = next((name for name, own in manifest.charter.keys.items() if own == key), None)
    person, fingerprint = keychain.person or admin, manifest.fingerprint
    classes, opens = sorted(keychain.own_classes), sorted(keychain.openable)
    writes = keychain.openable if keychain.master else manifest.hierarchy.may_write(person or "")
    devices = manifest.hierarchy.devices_of(keychain.person or "")
    device = next((each.name for each in devices if each.key == key), None)
    asked = [] if person else joining.requests_by(opened.store, key)
    is_waiting = any(not joining.why_not_open(opened.store, manifest, each) for each in asked)
    reads = [name for name in opens if name not in writes]
    if as_json:
        facts |= {"vault": store, "name": settings.name, "fingerprint": fingerprint}
        facts |= {"person": person, "authority": keychain.is_authority, "admin": bool(admin)}
        facts |= {"device": device} if "devices" in manifest.features else {}
        facts |= {"waiting": is_waiting} if asked else {}
        say_json(facts | {"classes": classes, "opens": opens, "read_only_in": reads})
        return
    roles = [person, "an admin" * bool(admin), "the authority" * keychain.is_authority]
    _show("vault", f"{settings.name}, at {store}" if settings.name else store)
    _show("fingerprint", fingerprint)
    _show(
        "you are",
        ", ".join(filter(None, roles)) or ("waiting for admission" if is_waiting else "not listed"),
    )
    _show("device", (device or "") * (len(devices) > 1))
    _show("member of", some(classes, 50))
    ends = {name: manifest.hierarchy.until.get(name, {}).get(person or "") for name in classes}
    _show("ends", some(f"{name} at {local_time(end)}" for name, end in ends.items() if end))
    _show("can open", some(opens, 50))
    _show("read-only", some(reads, 50))
    if not opens:
        note_no_class(opened)


def _show_identity(
    reference: tuple[str | None, str | None], key: str, facts: dict[str, object], as_json: bool
) -> None:
    """Before the store is asked, so that the key can be sent even if that fails."""
    name, key_file = reference
    if not (name or key_file):
        from ..identity import identity_keyring

        name = identity_keyring.names()[0]
    facts |= {"identity": name, "key_file": key_file, "public_key": key}
    if not as_json:
        _show("identity", key_file or f"{name}, in the OS keyring")
        _show("public key", key)
        _show("key's print", PublicKey(key).fingerprint)


def _show(label: str, value: str) -> None:
    if value:
        say(f"{label:<12}{value}")


def register(app: typer.Typer) -> None:
    app.command()(whoami)
