"""log. The manifest's history is public, so only --files needs an identity."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Annotated

import typer

from ..errors import UsageError, suggest
from ..identity.names import normal_name
from ..keys.events import AcceptLoss, described
from ..keys.manifest import Manifest
from ..trust.timeline import Change, Shift, Timeline
from ..vault.open import Vault
from ..vault.settings import Settings
from ..vault.wording import INCOMPLETE_HISTORY, author_of, signer_name
from ..words import count, some
from .options import Json, with_settings
from .output import local_time, note, say, say_json


@with_settings
def log(
    settings: Settings,
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Show only this person or class.")
    ] = None,
    person: Annotated[
        str | None,
        typer.Option("--person", metavar="PERSON", help="Show only this present or former member."),
    ] = None,
    class_name: Annotated[
        str | None,
        typer.Option(
            "--class", metavar="CLASS", help="Show only this class. A former name works too."
        ),
    ] = None,
    files: Annotated[
        bool, typer.Option("--files", help="Show changes to files. NAME is then a CLASS/PATH.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Show the signed history of changes, oldest first.

    Narrowed to a person or a class, it also says who gained and lost what. Give both to see when
    that person could open that class.

    \b
    Examples:
      hackey log --person bob --class audit
      hackey log --files eng/plans
    """
    if files:
        if name and class_name:
            raise UsageError("with --files give either CLASS/PATH or --class, not both")
        _log_files(Vault(settings), name or class_name, person, as_json)
        return
    manifest = Vault(settings).manifest()
    timeline = Timeline(manifest)
    if name is not None:
        person, class_name = _sort_out(timeline, name, person, class_name)
    changes = _narrowed(timeline, person, class_name)
    if not timeline.is_complete():
        note(INCOMPLETE_HISTORY)
    if as_json:
        say_json([_as_json(manifest, change) for change in changes])
        return
    for change in changes:
        line = change.step.line
        by = line.by
        if manifest.charter.number:  # then a login is only what its line says
            by = f"{'signed by ' * bool(change.signer)}{author_of(manifest, change)} ({by})"
        say(f"{line.number}  {local_time(line.time)}  {by}, by {line.via}")
        say(*(f"    {words}" for words in described(change.events)))
        for verb, shifts in (("gained", change.gained), ("lost", change.lost)):
            for holders, classes in shifts if person or class_name else ():
                say(f"    {', '.join(map(str, holders))} {verb} {', '.join(classes)}")


def _log_files(vault: Vault, top: str | None, person: str | None, as_json: bool) -> None:
    from ..vault.file_log import file_changes
    from ..vault.moments import as_datetime
    from ..vault.versions import live_place

    timeline = Timeline(vault.manifest())
    tops = [_in_present_name(timeline, top)] if top else vault.openable()
    places = [live_place(vault, each) for each in tops]
    _note_acceptances(timeline, {each.folder.name for each in places})
    if unnoted := [each.folder.name for each in places if not each.folder.keys.record.keep.since]:
        note(f"No notes of changes are kept in {some(unnoted)}; see `hackey versions keep`.")
    changes = [change for each in places for change in file_changes(each, vault.manifest())]
    if person is not None:
        person = _known_person(timeline, person)
        changes = [each for each in changes if each.by == person]
    changes.sort(key=lambda each: (each.time, each.path))
    if as_json:
        say_json(
            [
                {"time": as_datetime(at).isoformat(), "path": path, "what": what, "to": to}
                | {"by": by, "proved": is_proved}
                for at, path, what, to, by, is_proved in changes
            ]
        )
        return
    for at, path, what, to, by, is_proved in changes:
        author = f"{by or 'unknown'} ({'proved' if is_proved else 'claimed'})"
        say(f"{local_time(at // 10**9)}  {author}  {what}  {path}" + f" -> {to}" * bool(to))


def _in_present_name(timeline: Timeline, path: str) -> str:
    name, slash, rest = path.lstrip("/").partition("/")
    present = [each.name for each in timeline.classes_called(name) if not each.is_removed]
    if not present or present[0] == name:
        return path
    note(f"Class {name} is now called {present[0]}.")
    return f"{present[0]}{slash}{rest}"


def _note_acceptances(timeline: Timeline, names: set[str]) -> None:
    accepted = {
        known.name
        for change in timeline.changes
        for event in change.events
        if isinstance(event, AcceptLoss)
        for known in change.classes_in(event)
        if known.name in names and not known.is_removed
    }
    if accepted:
        note(
            f"Losses were accepted in {some(sorted(accepted))}, so changes that were undone may be "
            "left out, and those shown may be lost; see `hackey log`."
        )


def _known_person(timeline: Timeline, text: str) -> str:
    if (person := normal_name(text, "person")) not in timeline.people:
        raise UsageError(f"the history has no person {person!r}{suggest(person, timeline.people)}")
    return person


def _sort_out(
    timeline: Timeline, name: str, person: str | None, class_name: str | None
) -> tuple[str | None, str | None]:
    """Take NAME as the person or the class, whichever it is."""
    name = normal_name(name, "person")
    is_person = person is None and name in timeline.people
    is_class = class_name is None and bool(timeline.classes_called(name))
    if is_person and is_class:
        raise UsageError(f"{name} is both a person and a class; give --person or --class")
    if not (is_person or is_class):
        known = timeline.people.union(*timeline.names.values()) - {name}
        raise UsageError(f"the history has no other person or class {name!r}{suggest(name, known)}")
    return (name, class_name) if is_person else (person, name)


def _narrowed(timeline: Timeline, person: str | None, class_name: str | None) -> list[Change]:
    changes = timeline.changes
    if person is not None:
        person = _known_person(timeline, person)
        changes = [part for change in changes if (part := change.about_person(person))]
    if class_name is not None:
        if not (chosen := timeline.classes_called(name := normal_name(class_name, "class"))):
            known = set[str]().union(*timeline.names.values())
            raise UsageError(f"the history has no class {name!r}{suggest(name, known)}")
        if len(chosen) > 1:
            now = some(each.name + " (removed)" * each.is_removed for each in chosen)
            note(f"{count(len(chosen), 'class')} have been called {name}. All are shown: {now}")
        changes = [part for change in changes if (part := change.about_classes(chosen))]
    return changes


def _as_json(manifest: Manifest, change: Change) -> dict[str, object]:
    def spelled(shifts: Iterable[Shift]) -> list[dict[str, list[str]]]:
        return [{"people": list(map(str, s.holders)), "classes": list(s.classes)} for s in shifts]

    line = change.step.line
    return {
        "manifest": line.number,
        "time": datetime.fromtimestamp(line.time, UTC).isoformat(),
        "by": line.by,
        "signer": signer_name(manifest, change.signer),
        "via": line.via,
        "changes": described(change.events),
        "gained": spelled(change.gained),
        "lost": spelled(change.lost),
    }
