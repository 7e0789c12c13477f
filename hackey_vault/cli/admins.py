"""admin and authority."""

from typing import Annotated

import typer

from ..admin.admins import claim
from ..admin.publish import Report
from ..folders.folder import NOW
from ..identity.keys import fingerprint, halves
from ..trust.judge import judge
from ..vault import named, verdicts
from ..vault.open import Vault
from ..vault.settings import Settings
from ..words import some
from .changes import Key, Person, beforehand, change, commit, show_report
from .options import DryRun, Json, Yes, add_group, with_settings
from .output import note, say, say_json

Also = Annotated[
    list[str] | None,
    typer.Option("--remove", metavar="PERSON", help="Someone to take out in the same change."),
]


@with_settings
def admin_add(
    settings: Settings,
    person: Person,
    key: Key = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """As the authority, appoint an admin, or replace an admin's key.

    An admin opens every class, and makes every change but this one. For a member, --key can be
    left out.

    Example: hackey admin add ann --key ann.pub
    """
    commit(change(settings, yes).add_admin(person, key=key), dry_run, as_json)


@with_settings
def admin_remove(
    settings: Settings,
    person: Person,
    also: Also = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """As the authority, remove an admin, and renew every key.

    It first shows what has changed since they were appointed: they may have enrolled a second key
    of their own. Name each such person with --remove.

    \b
    Examples:
      hackey admin remove ann --dry-run
      hackey admin remove ann --remove ann2
    """
    edits = change(settings, yes).remove_admin(person, also=also or ())
    commit(edits, dry_run, as_json)


@with_settings
def admin_list(settings: Settings, as_json: Json = False) -> None:
    """List the admins.

    Example: hackey admin list
    """
    admins = sorted(Vault(settings).manifest(NOW).charter.admins.items())
    if as_json:
        say_json([{"person": p, "public_key": key, "charter": since} for p, (key, since) in admins])
    elif admins:
        width = max(len(person) for person, _ in admins)
        say(*(f"{person:<{width}}  {admin.key}" for person, admin in admins))
    else:
        note("The vault has no admins; its authority appoints one with `hackey admin add`.")


@with_settings
def authority_show(settings: Settings, as_json: Json = False) -> None:
    """Show the authority's fingerprint, the charter, and what a newcomer should trust.

    Give out the long trust line, which also names the charter by its digest.

    Example: hackey authority show
    """
    manifest = Vault(settings).manifest(NOW)
    charter = manifest.charter
    facts = {
        "fingerprint": manifest.fingerprint,
        "vault": manifest.vault_id.hex(),
        "charter": charter.number,
        "manifest": manifest.number,
        "admins": sorted(charter.admins),
        "former": [fingerprint(halves(key)[1]) for key in charter.former],
        "features": sorted(manifest.features),
        "trust": manifest.trust.short,
        "long_trust": str(manifest.trust),
    }
    if as_json:
        say_json(facts)
        return
    for name, fact in facts.items():
        shown = (some(fact, 100) or "none") if isinstance(fact, list) else fact
        say(f"{name.replace('_', ' '):<12} {shown}")


@with_settings
def authority_claim(
    settings: Settings,
    also: Also = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """As an admin, become the authority, and renew every key.

    Use it when the authority's key is lost or stolen, or to hand the vault over. Every machine
    then refuses the vault until its user runs `hackey trust` with your fingerprint.

    Example: hackey authority claim --as new-authority
    """

    def announce(planned: Report) -> None:
        note("Every other machine will refuse the vault until its user trusts your fingerprint.")
        beforehand(yes)(planned)

    vault = Vault(settings)
    report = claim(vault, also or (), dry_run=dry_run, announce=announce)
    own = fingerprint(vault.identity.verifying_key)
    show_report(report, dry_run, as_json, fingerprint=own)
    if settings.name and not dry_run:
        named.retrust(settings.name, str(vault.manifest().trust))
    if not (dry_run or as_json):
        note("Back up your identity. Over a channel that they trust, have everyone run:")
        say(f"hackey trust {own}")
    if not dry_run:
        warn_of_forgotten_endings(vault)


def warn_of_forgotten_endings(vault: Vault) -> None:
    """A claim on an older manifest lacks the removals since, which members' machines remember."""
    manifest = vault.manifest(NOW)
    everything = vault.memory.everything(manifest.vault_id)
    if lacking := verdicts.lacking(judge(everything, manifest)):
        note(
            f"Warning: the vault lacks {some(lacking, 5)}.",
            "No machine that saw them will write. Run `hackey recover` to carry them, with",
            "--overrule for any that a thief made.",
        )


def register(app: typer.Typer) -> None:
    add_group(app, "admin", "Appoint, remove and list admins.", admin_add, admin_remove, admin_list)
    add_group(app, "authority", "Show or replace the authority.", authority_show, authority_claim)
