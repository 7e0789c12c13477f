"""member."""

import sys
from typing import Annotated

import typer

from ..admin.change import Change
from ..errors import UsageError
from ..identity.names import normal_name
from ..identity.revoked import is_revoked, revoked_key
from ..identity.typed import given_key
from ..policy.planning.watcher_marks import ChangeWithWatcherWarning
from ..vault.open import Vault
from ..vault.settings import Settings
from .changes import Class, Key, MaybeClass, Person, Until, change, commit, show_report
from .devices import member_admit, member_invite
from .joining import join_line
from .options import DryRun, Json, Yes, add_group, with_settings
from .output import confirm, note, say
from .roster import member_import, member_list


def _welcome(vault: Vault, person: str, edits: Change, dry_run: bool, as_json: bool) -> None:
    """Commit a change that lets a key in, and end with the line that its holder runs."""
    report = edits.commit(dry_run=dry_run)
    show_report(report, dry_run, as_json, join=join_line(vault))
    if not (dry_run or as_json):
        sys.stdout.flush()
        person = normal_name(person, "person")
        if is_revoked(vault.manifest().hierarchy.people.get(person, "")):
            note(f"{person} opens nothing until `hackey member rekey {person} --key KEY`.")
            return
        note("Unless they have joined with this key already, they now run:")
        say(join_line(vault))


@with_settings
def member_add(
    settings: Settings,
    person: Person,
    class_name: Class,
    key: Key = None,
    read_only: Annotated[
        bool, typer.Option("--read-only", help="They can read it and all below, but not write.")
    ] = False,
    until: Until = None,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Add a person to a class. The first time, give their --key.

    For a member, run it again with --read-only to demote them, or without to promote them.

    \b
    Examples:
      hackey member add bob eng --key bob.pub
      hackey member add bob eng --until 2030-12-31
      hackey member add kim audit --key kim.pub --read-only
    """
    vault = Vault(settings)
    edits = ChangeWithWatcherWarning(vault).add_member(
        person, class_name, key=key, read_only=read_only, until=until
    )
    _welcome(vault, person, edits, dry_run, as_json)


@with_settings
def member_remove(
    settings: Settings,
    person: Person,
    class_name: MaybeClass = None,
    retire: Annotated[
        bool, typer.Option("--retire", help="Then run `hackey retire` on the classes they lose.")
    ] = False,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Take a person off a class, or out of the vault.

    \b
    Examples:
      hackey member remove bob eng
      hackey member remove bob --retire
    """
    if retire:
        from .retire import remove_and_retire

        remove_and_retire(Vault(settings), person, class_name, yes, dry_run, as_json)
    else:
        commit(change(settings).remove_member(person, class_name), dry_run, as_json)


@with_settings
def member_rekey(
    settings: Settings,
    person: Person,
    key: Key = None,
    revoke: Annotated[
        bool, typer.Option("--revoke", help="Revoke the old key now, before they have a new one.")
    ] = False,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Replace all of a person's keys, after a loss or a theft. They keep their classes.

    \b
    Examples:
      hackey member rekey bob --revoke
      hackey member rekey bob --key bob-new.pub
    """
    if key is None and not revoke:
        raise UsageError("give their new key with --key, or end the old one now with --revoke")
    if key is None:
        commit(change(settings).revoke_key(person), dry_run, as_json)
    else:
        vault, key, person = Vault(settings), given_key(key), normal_name(person, "person")
        present = vault.manifest().hierarchy.people.get(person)
        if present == revoked_key(person, key) and not is_revoked(key):
            warning = f"That is the revoked key of {person}, not a new one."
            confirm(f"{warning} Let whoever has it back in?", yes)
        _welcome(
            vault,
            person,
            ChangeWithWatcherWarning(vault).replace_key(person, key),
            dry_run,
            as_json,
        )


def register(app: typer.Typer) -> None:
    commands = (
        member_invite,
        member_admit,
        member_add,
        member_import,
        member_list,
        member_remove,
        member_rekey,
    )
    add_group(app, "member", "Invite, add, list and remove people.", *commands)
