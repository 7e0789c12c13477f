"""check, salvage and recover."""

from typing import Annotated

import typer

from ..settings import Settings
from ..upkeep.check import check as check_vault
from ..vault import Vault
from .options import Json, with_settings
from .output import count, note, say, say_json
from .progress import Bar
from .upkeep import Class, Scheduler, executor_at

_ALTERED = 4


@with_settings
def check(
    settings: Settings,
    class_name: Class = None,
    repair: Annotated[
        bool, typer.Option("--repair", help="Fix what can be fixed without losing anything.")
    ] = False,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Verify every file, and list what is damaged, stray or left over.

    Exits with 4 if altered data remains, and with 1 if anything else does.

    \b
    Examples:
      hackey check
      hackey check eng --repair
    """
    with executor_at(scheduler) as executor, Bar("check") as bar:
        findings = check_vault(Vault(settings), class_name, repair, executor, bar)
    remaining = [finding.problem for finding in findings if not finding.repaired]
    if as_json:
        say_json([finding._asdict() for finding in findings])
    else:
        say(*map(str, findings))
        repaired = f", {len(findings) - len(remaining):,} repaired" if repair and findings else ""
        found = count(len(findings), "problem") if findings else "no problems"
        note(f"Checked {count(bar.size, 'stored file')}: {found}{repaired}.")
    if remaining:
        raise typer.Exit(_ALTERED if {"damaged", "misplaced"}.intersection(remaining) else 1)


def register(app: typer.Typer) -> None:
    app.command()(check)
