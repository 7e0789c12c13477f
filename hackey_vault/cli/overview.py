"""tree, who and log. They show the manifest, which is public, so they need no identity."""

from collections.abc import Collection, Iterator
from datetime import UTC, datetime
from typing import Annotated

import typer

from ..errors import IdentityError
from ..identity.revoked import is_revoked
from ..keys.hierarchy import Hierarchy, known_name
from ..keys.history import some
from ..keys.signers import attributed
from ..vault.open import Vault
from ..vault.settings import Settings
from .options import Json, with_settings
from .output import local_time, note, say, say_json


@with_settings
def tree(settings: Settings, as_json: Json = False) -> None:
    """Draw the hierarchy, and mark the classes that you can open.

    Example: hackey tree --vault /srv/vault
    """
    vault = Vault(settings)
    hierarchy = vault.manifest().hierarchy
    try:
        openable = set(vault.openable())
    except IdentityError as error:
        if settings.identity or settings.key_file:
            raise
        note(f"Nothing is marked, because {error}")
        openable = set()
    if as_json:
        say_json(
            [
                {
                    "class": name,
                    "under": sorted(parents),
                    "members": sorted(hierarchy.members[name]),
                    "can_open": name in openable,
                }
                for name, parents in sorted(hierarchy.under.items())
            ]
        )
    elif hierarchy.under:
        say(*_draw(hierarchy, openable), "", "* you can open")
    else:
        note("The vault has no classes yet; add one with `hackey class add NAME`.")


def _draw(hierarchy: Hierarchy, openable: Collection[str]) -> Iterator[str]:
    """A class under several is drawn in full once, and named again under the others."""
    tops = sorted(name for name, parents in hierarchy.under.items() if not parents)
    pending = [(name, "", "") for name in reversed(tops)]
    drawn = set()
    while pending:
        name, branch, indent = pending.pop()
        label = branch + name + " *" * (name in openable)
        if name in drawn:
            yield f"{label}  (see above)"
            continue
        drawn.add(name)
        members = [
            person + " (revoked)" * is_revoked(hierarchy.people[person])
            for person in sorted(hierarchy.members[name])
        ]
        yield f"{label}  [{some(members, 6)}]" if members else label
        for index, child in enumerate(sorted(hierarchy.over[name], reverse=True)):
            branch, below = ("├── ", "│   ") if index else ("└── ", "    ")
            pending.append((child, indent + branch, indent + below))


@with_settings
def who(
    settings: Settings,
    class_name: Annotated[str, typer.Argument(metavar="CLASS")],
    as_json: Json = False,
) -> None:
    """List who can open a class, and through which classes.

    The authority, who can open every class, is not listed.

    Example: hackey who audit
    """
    hierarchy = Vault(settings).manifest().hierarchy
    through: dict[str, list[str]] = {}
    for name in sorted(hierarchy.at_or_above(known_name(class_name, "class", hierarchy.under))):
        for person in hierarchy.members[name]:
            through.setdefault(person, []).append(name)
    people = sorted(through)
    keys = hierarchy.people
    if waiting := [person for person in people if is_revoked(keys[person])]:
        people = [person for person in people if not is_revoked(keys[person])]
        note(f"Revoked, and so shut out until they have a new key: {some(waiting)}")
    if as_json:
        say_json([{"person": p, "through": through[p], "public_key": keys[p]} for p in people])
    else:
        width = max(map(len, people), default=0)
        say(*(f"{person:<{width}}  {', '.join(through[person])}" for person in people))


@with_settings
def log(settings: Settings, as_json: Json = False) -> None:
    """Show the signed history of changes, oldest first.

    Example: hackey log --json
    """
    manifest = Vault(settings).manifest()
    history = list(attributed(manifest))
    if as_json:
        say_json(
            [
                {
                    "manifest": entry.number,
                    "time": datetime.fromtimestamp(entry.time, UTC).isoformat(),
                    "by": entry.by,
                    "signer": signer,
                    "via": entry.via,
                    "changes": list(map(str, entry.events)),
                    "lost": [access._asdict() for access in entry.lost],
                }
                for entry, signer in history
            ]
        )
        return
    for entry, signer in history:
        by = entry.by
        if manifest.charter.number:  # then a login is only what its line says
            by = f"signed by {signer} ({by})" if signer else "no signature of its own"
        say(f"{entry.number}  {local_time(entry.time)}  {by}, by {entry.via}")
        say(*(f"    {event}" for event in entry.events))


def register(app: typer.Typer) -> None:
    for command in (tree, who, log):
        app.command()(command)
