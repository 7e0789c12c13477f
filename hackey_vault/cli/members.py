"""member."""

from typing import Annotated

import typer

from ..errors import UsageError
from ..vault.settings import Settings
from .changes import Class, MaybeClass, Person, add_group, change, commit
from .options import DryRun, Json, with_settings

Key = Annotated[
    str | None,
    typer.Option("--key", metavar="PUBLIC", help="The line that `hackey key show` gave them."),
]


@with_settings
def member_add(
    settings: Settings,
    person: Person,
    class_name: Class,
    key: Key = None,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Add a person to a class. The first time, give their --key.

    Example: hackey member add bob eng --key "$(cat bob.pub)"
    """
    commit(change(settings).add_member(person, class_name, key=key), dry_run, as_json)


@with_settings
def member_remove(
    settings: Settings,
    person: Person,
    class_name: MaybeClass = None,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Take a person off a class, or out of the vault.

    \b
    Examples:
      hackey member remove bob eng
      hackey member remove bob
    """
    commit(change(settings).remove_member(person, class_name), dry_run, as_json)


@with_settings
def member_rekey(
    settings: Settings,
    person: Person,
    key: Key = None,
    revoke: Annotated[
        bool, typer.Option("--revoke", help="End the old key now, before they have a new one.")
    ] = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Replace a person's lost or stolen key. They keep their classes.

    \b
    Examples:
      hackey member rekey bob --revoke
      hackey member rekey bob --key "$(cat bob-new.pub)"
    """
    if key is None and not revoke:
        raise UsageError("give their new key with --key, or end the old one now with --revoke")
    edits = change(settings)
    edits = edits.revoke_key(person) if key is None else edits.replace_key(person, key)
    commit(edits, dry_run, as_json)


def register(app: typer.Typer) -> None:
    add_group(app, "member", "Add and remove people.", member_add, member_remove, member_rekey)
