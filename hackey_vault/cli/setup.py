"""init and trust."""

from dataclasses import replace
from typing import Annotated

import typer

from ..admin.publish import initialise
from ..errors import explain
from ..identity.trust import normal_trust
from ..stores.connect import connect
from ..stores.probe import probe
from ..vault import named
from ..vault.open import Vault
from ..vault.settings import Settings
from .options import with_settings
from .output import note, say


@with_settings
def init(settings: Settings) -> None:
    """Make a vault, with you as its authority, and print its fingerprint.

    Example: hackey init --vault /srv/vault --as authority
    """
    vault = Vault(settings)
    fingerprint = initialise(vault)
    note(f"Made a vault at {vault.backend.location}. Its members should trust this fingerprint:")
    say(fingerprint)
    name = settings.identity
    note(
        "Back up your identity now: without it, nobody can ever administer this vault again.",
        f"  keep a copy of {settings.key_file} somewhere safe"
        if settings.key_file
        else f"  hackey key export FILE --passphrase{f' --as {name}' if name else ''}",
    )
    _warn_of_weak_store(settings)


def _warn_of_weak_store(settings: Settings) -> None:
    try:
        (found,) = probe(connect(settings.vault, settings.target_options), ["atomic create"])
    except OSError as error:
        note(f"Warning: could not tell whether this store has an atomic create: {explain(error)}")
        return
    if not found.holds:
        note("Warning: this store lacks an atomic create; `hackey doctor` shows more.", found.cost)


@with_settings
def trust(
    settings: Settings,
    fingerprint: Annotated[
        str | None, typer.Argument(metavar="[FINGERPRINT]", help="The authority to expect.")
    ] = None,
    reset: Annotated[
        bool, typer.Option("--reset", help="Forget what was seen here, and pin what is here now.")
    ] = False,
) -> None:
    """Pin the vault's authority on this machine, and print its fingerprint.

    When an admin has claimed the vault, give their fingerprint.

    Use --reset for a new vault in the same place, or to take an old copy as a vault of its own,
    without the removals made since. After a restore from backup, use `hackey recover` instead.

    \b
    Examples:
      hackey trust 7r0c4v1m-9q2ak5s8-e3h6tb0d-ul4p8n2f
      hackey trust --reset
    """
    if fingerprint:
        settings = replace(settings, trust=normal_trust(fingerprint))
    vault = Vault(settings)
    if fingerprint:
        vault.accept_claim(vault.load_unpinned())
    if reset and (missed := vault.pins.reset(vault.load_unpinned())):
        note(
            f"Warning: this copy lacks the removal in manifest {missed.number}, so whoever",
            "was removed can read what is written here, until an admin runs `hackey recover`.",
        )
    manifest = vault.manifest()
    vault.pins.advance(manifest)
    if fingerprint and settings.name and settings.trust:
        named.retrust(settings.name, settings.trust)
    note(f"Pinned {vault.backend.location} at manifest {manifest.number}, signed by:")
    say(manifest.fingerprint)


def register(app: typer.Typer) -> None:
    app.command()(init)
    app.command()(trust)
