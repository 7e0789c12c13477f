"""What the commands that change a vault share: their arguments, and how they report."""

import sys
from collections.abc import Callable
from typing import Annotated

import typer

from ..admin.change import Change
from ..admin.publish import Report
from ..keys.events import Demote, FewerWriters, events_in
from ..policy.planning.watcher_marks import ChangeWithWatcherWarning
from ..vault.open import Vault
from ..vault.settings import Settings
from .output import ask, note, say, say_json

Class = Annotated[str, typer.Argument(metavar="CLASS")]
MaybeClass = Annotated[str | None, typer.Argument(metavar="[CLASS]")]
Person = Annotated[str, typer.Argument(metavar="PERSON")]
Key = Annotated[
    str | None,
    typer.Option("--key", metavar="PUBLIC", help="Their public key, or a file that holds it."),
]
Until = Annotated[
    str | None,
    typer.Option("--until", metavar="DATE", help="Their last day there, in UTC; or never."),
]


def beforehand(yes: bool) -> Callable[[Report], None]:
    """Show what must be known before a change is made, and ask at a terminal."""

    def announce(planned: Report) -> None:
        sys.stdout.flush()
        note(*planned.review)
        if planned.upgrade_warning:
            note(f"Warning: {planned.upgrade_warning}.")
        ask("Go ahead?", yes)

    return announce


def show_report(
    report: Report, dry_run: bool, as_json: bool, advise: bool = True, **more: object
) -> None:
    if as_json:
        say_json(
            {
                "manifest": report.manifest,
                "changes": report.changes,
                "rotated": report.rotated,
                "gained": [access._asdict() for access in report.gained],
                "lost": [access._asdict() for access in report.lost],
                "notes": report.notes,
                **({"review": report.review} if report.review else {}),
                **({"features": report.features} if report.features else {}),
                **more,
            }
        )
        return
    if dry_run:
        beforehand(yes=True)(report)
    say(*str(report).splitlines())
    if dry_run:
        note("Dry run: nothing was changed.")
    elif advise:
        advise_after(report)


def advise_after(report: Report) -> None:
    if report.lost and report.rotated:
        note(
            "Keys they saved still open older files, and can forge more, "
            "until you run `hackey retire`."
        )
    elif any(isinstance(each, Demote | FewerWriters) for each in events_in(report.changes)):
        note("Keys they saved can still sign files of older epochs, until you run `hackey retire`.")


def change(settings: Settings, yes: bool = False) -> Change:
    return ChangeWithWatcherWarning(Vault(settings), beforehand(yes))


def commit(edits: Change, dry_run: bool, as_json: bool) -> None:
    show_report(edits.commit(dry_run=dry_run), dry_run, as_json)
