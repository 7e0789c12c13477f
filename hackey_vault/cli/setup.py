"""init, upgrade and trust."""

from dataclasses import replace
from typing import Annotated

import typer

from ..admin import proof_file
from ..admin.publish import initialise
from ..errors import UsageError, explain
from ..identity.trust import normal_trust
from ..stores.connect import connect
from ..stores.probe import probe
from ..trust.judge import Verdict
from ..vault import named, verdicts
from ..vault.open import Vault
from ..vault.settings import Settings
from ..words import some
from .changes import change, commit
from .options import DryRun, Json, Yes, with_settings
from .output import note, say


@with_settings
def init(
    settings: Settings,
    post_quantum: Annotated[
        bool,
        typer.Option(
            "--post-quantum", help="Also protect its keys with ML-KEM. This cannot be added later."
        ),
    ] = False,
) -> None:
    """Make a vault, with you as its authority, and print its fingerprint.

    Example: hackey init --vault /srv/vault --as authority
    """
    vault = Vault(settings)
    kind = "post-quantum " * post_quantum
    fingerprint = initialise(vault, post_quantum)
    made = f"Made a {kind}vault at {vault.backend.location}"
    note(f"{made}. Its members should trust this fingerprint:")
    say(fingerprint)
    name = settings.identity
    note(
        "Back up your identity now: without it, nobody can ever administer this vault again.",
        f"  keep a copy of {settings.key_file} somewhere safe"
        if settings.key_file
        else f"  hackey key export FILE --passphrase{f' --as {name}' if name else ''}",
    )
    _warn_of_weak_store(settings)
    note("To be able to undo any overwrite or deletion, run `hackey versions keep 30d`.")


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
        str | None,
        typer.Argument(metavar="[FINGERPRINT]", help="The fingerprint that you were given."),
    ] = None,
    reset: Annotated[
        bool, typer.Option("--reset", help="Forget what was seen here, and pin what is here now.")
    ] = False,
    export: Annotated[
        str | None,
        typer.Option(
            "--export", metavar="FILE", help="Save what was seen here, for `recover --proof`."
        ),
    ] = None,
) -> None:
    """Remember the vault's authority on this machine, and print its fingerprint.

    When an admin has claimed the vault, give their fingerprint.

    Use --reset for a new vault in the same place, or to take an old copy as a vault of its own,
    without the removals made since. After a restore from backup, use `hackey recover` instead.

    \b
    Examples:
      hackey trust 7r0c4v1m-9q2ak5s8-e3h6tb0d-ul4p8n2f
      hackey trust --export proof.json
      hackey trust --reset
    """
    if fingerprint:
        settings = replace(settings, trust=normal_trust(fingerprint))
    vault = Vault(settings)
    if export is not None:
        if fingerprint or reset:
            raise UsageError("--export only saves what was seen; give it no fingerprint or --reset")
        _export(vault, export)
        return
    if reset:
        manifest = vault.load_unpinned()
        _warn_of_what_is_forgotten(vault.memory.reset(manifest))
        vault.accept(manifest)
    else:
        vault.accept(vault.load_unpinned() if fingerprint else vault.manifest())
    manifest = vault.manifest()
    if fingerprint and settings.name and settings.trust:
        named.retrust(settings.name, settings.trust)
    note(f"Pinned {vault.backend.location} at manifest {manifest.number}, signed by:")
    say(manifest.fingerprint)


def _warn_of_what_is_forgotten(verdict: Verdict) -> None:
    if not verdict.may_write:
        lacking = some(verdicts.lacking(verdict), 5) or "the removal of an admin or an authority"
        note(
            f"Warning: this copy lacks {lacking}.",
            "Whoever was removed can read what is written here, until an admin runs",
            "`hackey recover`.",
        )


def _export(vault: Vault, path: str) -> None:
    """It does not ask the store, which may be what is at fault."""
    if not (pin := vault.memory.pin()):
        raise UsageError(
            f"this machine has never opened {vault.store.location}; check the location, "
            "or export on a machine that has"
        )
    proof_file.write(vault.memory.everything(bytes.fromhex(pin.vault)), path)
    note(f"Saved {path}. It holds no secret. An admin runs `hackey recover --proof FILE` with it.")


@with_settings
def upgrade(
    settings: Settings, yes: Yes = False, dry_run: DryRun = False, as_json: Json = False
) -> None:
    """Give an older vault the features that a new one has.

    With patches, a small change to a large file no longer rewrites it. No file is touched, but
    older releases stop opening the vault.

    Example: hackey upgrade --as authority
    """
    commit(change(settings, yes).upgrade(), dry_run, as_json)


def register(app: typer.Typer) -> None:
    app.command()(init)
    app.command()(upgrade)
    app.command()(trust)
