"""What the commands that change a vault share: their arguments, and how they report."""

from typing import Annotated

import typer

from ..admin.change import Change
from ..admin.publish import Report
from ..policy.presence import AnnouncedChange
from ..vault.open import Vault
from ..vault.settings import Settings
from .output import note, say, say_json

Class = Annotated[str, typer.Argument(metavar="CLASS")]
MaybeClass = Annotated[str | None, typer.Argument(metavar="[CLASS]")]
Person = Annotated[str, typer.Argument(metavar="PERSON")]


def show_report(report: Report, dry_run: bool, as_json: bool, **more: object) -> None:
    if as_json:
        say_json(
            {
                "manifest": report.manifest,
                "changes": report.changes,
                "rotated": report.rotated,
                "gained": [access._asdict() for access in report.gained],
                "lost": [access._asdict() for access in report.lost],
                "notes": report.notes,
                **more,
            }
        )
        return
    say(*str(report).splitlines())
    if dry_run:
        note("Dry run: nothing was changed.")
    elif report.lost and report.rotated:
        note("Keys they saved still open older files, until you run `hackey reencrypt`.")


def change(settings: Settings) -> Change:
    return AnnouncedChange(Vault(settings))


def commit(edits: Change, dry_run: bool, as_json: bool) -> None:
    show_report(edits.commit(dry_run=dry_run), dry_run, as_json)
