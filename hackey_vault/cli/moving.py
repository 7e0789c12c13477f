"""vault move and vault follow."""

import os
import shlex
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import UsageError
from ..vault import named
from ..vault.settings import Settings
from ..words import some
from .options import Json, Yes, open_vault, with_settings
from .output import confirm, count, note, say_json

if TYPE_CHECKING:
    from ..admin.moving import MovePlan

NewStore = Annotated[str, typer.Argument(metavar="STORE", help="The new place: a path or URL.")]
Cancel = Annotated[bool, typer.Option("--cancel", help="Give up a move that has not finished.")]


@with_settings
def vault_move(
    settings: Settings,
    store: NewStore,
    cancel: Cancel = False,
    yes: Yes = False,
    as_json: Json = False,
) -> None:
    """As an admin, move the vault to another store, and close the old one to writers.

    People can work during the copy, and what they write arrives. If it stops, run it again.

    Example: hackey vault move s3://bucket/prefix
    """
    from ..admin.moving import Mover
    from ..vault.following import elsewhere
    from .progress import Bar

    old = open_vault(settings)
    new = elsewhere(old.settings, store)
    if "memory://" in new.settings.vault and not cancel:
        raise UsageError(
            f"{store} lasts only as long as this command, so the vault would be lost; "
            "name a folder or a server"
        )
    mover, here, there = Mover(old, new, Bar), old.store.location, new.store.location
    if cancel:
        was_closed = mover.cancel(partial(_confirm_cancel, there, yes))
        note(f"The vault stays at {here}" + (", and can be written again." if was_closed else "."))
        note(f"Whatever was copied to {there} is still there.")
        if as_json:
            say_json({"store": here})
        return
    result = mover.move(partial(_confirm_move, here, there, yes))
    if as_json:
        say_json(asdict(result))
    note(*(f"Brought {path}, which was written late." for path in result.late))
    note(f"The vault is at {there}.")
    if here != there:
        _go_there(settings, new.settings.vault)
        note(
            "Everyone else is told how to follow when they next use the old store. No later "
            f"`reencrypt` reaches it, so empty {here} soon, but for `manifests` and `charters`."
        )
    if result.left_behind:
        note(
            f"Written to the old store too late, and not brought: {some(result.left_behind, 20)}.",
            "`hackey get` with --vault set to the old store still reads them.",
        )
        raise typer.Exit(1)


def _confirm_move(here: str, there: str, yes: bool, plan: "MovePlan") -> None:
    from rich.filesize import decimal

    also = ", and older releases stop opening it" if plan.locks_out_releases else ""
    note(
        f"This copies {count(plan.files, 'stored file')} ({decimal(plan.size)}) to {there}.",
        f"Then nobody can write to {here}{also}.",
    )
    if plan.strays:
        note(f"Warning: it also copies {some(plan.strays, 5)}, which the vault did not encrypt.")
    if plan.deletions:
        note(f"It deletes {count(plan.deletions, 'file')} there that the vault no longer has.")
    confirm("Move the vault?", yes)


def _confirm_cancel(there: str, yes: bool, doubt: str) -> None:
    if doubt:
        note(f"Warning: {doubt}.", f"If the vault is in use at {there}, this splits it in two.")
    confirm("Take the notice back?", yes)


@with_settings
def vault_follow(settings: Settings, store: NewStore) -> None:
    """After a vault has moved, check its new store and use that from now on.

    Example: hackey vault follow s3://bucket/prefix
    """
    from ..vault.following import elsewhere, follow

    old = open_vault(settings)
    new = elsewhere(old.settings, store)
    follow(old, new)
    note(f"The vault is at {new.store.location}.")
    _go_there(settings, new.settings.vault)


def _go_there(settings: Settings, store: str) -> None:
    if names := named.repoint(settings.vault, store, settings.trust):
        note(f"{some(names)} now {'names' if len(names) == 1 else 'name'} that store.")
    if not settings.name:
        address = shlex.quote(named.shown(store))
        if os.environ.get("HACKEY_VAULT"):
            note(f"From now on, set HACKEY_VAULT={address}")
        else:
            note(f"From now on, pass --vault {address}")
