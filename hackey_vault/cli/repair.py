"""check, salvage and recover."""

import os
from dataclasses import asdict
from typing import Annotated

import typer

from ..admin.recover import Recovery
from ..admin.recover import recover as recover_vault
from ..errors import UsageError
from ..keys.history import some
from ..upkeep.check import check as check_vault
from ..upkeep.salvage import salvage as salvage_file
from ..vault import paths
from ..vault.manifests import SET_ASIDE_DIR
from ..vault.open import Vault, shared_vault
from ..vault.settings import Settings
from .options import DryRun, Json, with_settings
from .output import count, note, say, say_json
from .progress import Bar
from .upkeep import Class, Lend, Scheduler, executor_at

_ALTERED = 4


@with_settings
def check(
    settings: Settings,
    class_name: Class = None,
    repair: Annotated[
        bool, typer.Option("--repair", help="Fix what can be fixed without losing anything.")
    ] = False,
    scheduler: Scheduler = None,
    lend: Lend = False,
    as_json: Json = False,
) -> None:
    """Verify every file, and list what is damaged, stray or left over.

    Exits with 4 if altered data remains, and with 1 if anything else does.

    \b
    Examples:
      hackey check
      hackey check eng --repair
    """
    vault = shared_vault(settings)
    with executor_at(scheduler, vault, class_name, lend) as executor, Bar("check") as bar:
        findings = check_vault(vault, class_name, repair, executor, bar)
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


@with_settings
def salvage(
    settings: Settings,
    path: Annotated[str, typer.Argument(metavar="CLASS/PATH")],
    local: Annotated[str, typer.Argument(metavar="LOCAL", help="A new file, or a folder for it.")],
    as_json: Json = False,
) -> None:
    """Save the intact parts of a damaged file, and list the missing ranges.

    Gaps are filled with zeros. Exits with 4 if anything is missing.

    Example: hackey salvage eng/archive.tar archive.partial.tar
    """
    if local == "-":
        raise UsageError("salvage cannot write to stdout, where gaps would not show; name a file")
    place = paths.for_reading(Vault(settings), path)
    if place.path and os.path.isdir(local):
        local = os.path.join(local, os.path.basename(place.path[-1]))
    saved, missing = salvage_file(place, local)
    if as_json:
        say_json({"saved": saved, "missing": [{"start": s, "end": e} for s, e in missing]})
    else:
        say(f"saved {count(saved, 'byte')} to {local}" + ("" if missing else ": the whole file"))
        for start, end in missing:
            if end is None:
                say(f"missing: whatever followed, from byte {start:,} on")
            else:
                say(f"missing: bytes {start:,} to {end - 1:,}, filled with zeros")
    if missing:
        raise typer.Exit(_ALTERED)


@with_settings
def recover(
    settings: Settings,
    remove: Annotated[
        list[str] | None,
        typer.Option("--remove", metavar="PERSON", help="Someone whom a lost change had removed."),
    ] = None,
    after: Annotated[
        int,
        typer.Option(
            "--after",
            metavar="NUMBER",
            min=0,
            show_default=False,
            help="The highest manifest that any machine has seen, if this one has not.",
        ),
    ] = 0,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Carry on after the newest manifest was damaged, deleted or rolled back.

    For the authority. The changes in the lost manifests, removals too, must be made again.

    \b
    Examples:
      hackey recover --dry-run
      hackey recover --remove bob
    """
    result = recover_vault(Vault(settings), after=after, remove=remove or (), dry_run=dry_run)
    if as_json:
        say_json(asdict(result))
    else:
        say(*_describe(result) or ["nothing to recover"])
    if result.lost:
        note(
            "The lost changes are undone, REMOVALS INCLUDED: anyone they removed is back in.",
            "Make them again now, and only then run `hackey reencrypt`. Until you run it,",
            "files written since they were made open for the authority alone.",
        )
    elif result.adopted:
        note("Only the authority opens the adopted files; move them, or add members and reencrypt.")
    if dry_run:
        note("Dry run: nothing was changed.")


def _describe(result: Recovery) -> list[str]:
    lines = []
    if result.lost:
        first, last = result.lost
        lost = f"manifest {last}" if first == last else f"manifests {first} to {last}"
        start = f"manifest {result.base}" if result.base else "no classes and no people"
        lines += [f"gave up {lost}, and went back to {start}", "new keys for every class"]
        lines.append(f"people with access: {some(result.people, 100) or 'none'}")
    lines += [f"adopted the files of a lost class as {name}" for name in result.adopted]
    lines += [f"moved manifest {number} to {SET_ASIDE_DIR}/" for number in result.set_aside]
    if result.manifest:
        lines.append(f"published manifest {result.manifest}")
    return lines


def register(app: typer.Typer) -> None:
    for command in (check, salvage, recover):
        app.command()(command)
