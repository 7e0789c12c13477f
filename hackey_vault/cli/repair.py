"""check, salvage and recover."""

import os
import sys
from dataclasses import asdict, replace
from typing import Annotated

import typer

from ..admin import proof_file
from ..admin.publish import Report
from ..admin.recording import record as record_checkpoints
from ..admin.recover import Recovery
from ..admin.recover import recover as recover_vault
from ..errors import UsageError
from ..upkeep.check import check as check_vault
from ..upkeep.findings import ALTERATIONS
from ..upkeep.salvage import salvage as salvage_file
from ..upkeep.sweep import chosen_classes
from ..vault import paths
from ..vault.manifests import SET_ASIDE_DIR
from ..vault.open import Vault, shared_vault
from ..vault.settings import Settings
from ..words import some
from .changes import beforehand
from .options import DryRun, Json, Yes, with_settings
from .output import ask, count, note, say, say_json
from .progress import Bar
from .upkeep import Class, Lend, Scheduler, executor_at

_ALTERED = 4
_ALWAYS = (
    "base", "lost", "set_aside", "adopted", "people", "manifest", "restored", "merged", "changes",
)  # fmt: skip
"""The fields of `recover --json` that are there even if empty."""


@with_settings
def check(
    settings: Settings,
    class_name: Class = None,
    repair: Annotated[
        bool, typer.Option("--repair", help="Fix what can be fixed without losing anything.")
    ] = False,
    record: Annotated[
        bool, typer.Option("--record", help="As an admin, also record a checkpoint.")
    ] = False,
    accept: Annotated[
        list[str] | None,
        typer.Option(
            "--accept",
            metavar="CLASS/PATH",
            help="With --record: accept this path's loss or change.",
        ),
    ] = None,
    scheduler: Scheduler = None,
    lend: Lend = False,
    yes: Yes = False,
    as_json: Json = False,
) -> None:
    """Verify every file, and list what is damaged, stray or left over.

    After a checkpoint it also finds files that storage has deleted or rolled back. Exits with 4 if
    altered or missing data remains, and with 1 if anything else does.

    \b
    Examples:
      hackey check
      hackey check eng --repair
      hackey check --record
    """
    if accept and not record:
        raise UsageError("--accept changes the next checkpoint, so it needs --record")
    vault, recorded = shared_vault(settings), list[str]()
    with executor_at(scheduler, vault, class_name, lend) as executor, Bar("check") as bar:
        if record:
            findings, recorded = record_checkpoints(
                vault, class_name, accept or (), executor, bar,
                repair=repair, announce=beforehand(yes),
            )  # fmt: skip
        else:
            findings = check_vault(vault, class_name, repair, executor, bar)
    remaining = [finding.problem for finding in findings if not finding.repaired]
    if as_json:
        say_json([finding._asdict() for finding in findings])
    else:
        say(*map(str, findings))
        repaired = f", {len(findings) - len(remaining):,} repaired" if repair and findings else ""
        found = count(len(findings), "problem") if findings else "no problems"
        note(f"Checked {count(bar.size, 'stored file')}: {found}{repaired}.")
        _note_checkpoints(vault, class_name, recorded)
    if remaining:
        raise typer.Exit(_ALTERED if ALTERATIONS.intersection(remaining) else 1)


def _note_checkpoints(vault: Vault, class_name: str | None, recorded: list[str]) -> None:
    """Say what the check could not see."""
    names, manifest = chosen_classes(vault, class_name), vault.manifest()
    if recorded:
        note(f"Recorded a checkpoint of {some(recorded)}.")
    if unseen := [name for name in names if not any(manifest.record(name).checkpoint or ())]:
        first = "" if all(map(manifest.period_of, unseen)) else "`hackey versions keep 30d` and "
        note(
            f"With no checkpoint, a deleted or rolled-back file is not seen in {some(unseen)}.",
            f"An admin changes that with {first}`hackey check --record`.",
        )


@with_settings
def salvage(
    settings: Settings,
    path: Annotated[str, typer.Argument(metavar="CLASS/PATH")],
    local: Annotated[str, typer.Argument(metavar="LOCAL", help="A new file, or a folder for it.")],
    vouch: Annotated[
        bool,
        typer.Option(
            "--vouch", help="Also save a file that is retired, or has lost its signature."
        ),
    ] = False,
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
    saved, missing, is_earlier = salvage_file(place, local, vouch)
    if as_json:
        gaps = [{"start": start, "end": end} for start, end in missing]
        say_json(
            {"saved": saved, "missing": gaps} | ({"earlier_state": True} if is_earlier else {})
        )
    else:
        is_whole = not (missing or is_earlier)
        say(f"saved {count(saved, 'byte')} to {local}" + ": the whole file" * is_whole)
        if is_earlier:
            say(
                "this may be an earlier state: the record of its last changes is lost, "
                "so any part of what was saved may lack later edits"
            )
        for start, end in missing:
            if end is None:
                say(f"missing: whatever followed, from byte {start:,} on")
            else:
                say(f"missing: bytes {start:,} to {end - 1:,}, filled with zeros")
    if missing or is_earlier:
        raise typer.Exit(_ALTERED)


@with_settings
def recover(
    settings: Settings,
    remove: Annotated[
        list[str] | None,
        typer.Option("--remove", metavar="PERSON", help="A member or admin to leave out."),
    ] = None,
    proofs: Annotated[
        list[str] | None,
        typer.Option(
            "--proof", metavar="FILE", help="From `hackey trust --export` on another machine."
        ),
    ] = None,
    overrule: Annotated[
        list[str] | None,
        typer.Option(
            "--overrule",
            metavar="ID",
            help="As the authority, set aside this removal or retirement.",
        ),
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
    after_charter: Annotated[
        int,
        typer.Option(
            "--after-charter",
            metavar="NUMBER",
            min=0,
            show_default=False,
            help="The highest charter that any machine has seen. It removes every admin.",
        ),
    ] = 0,
    drop_roster: Annotated[
        bool,
        typer.Option(
            "--drop-roster",
            help="If no manifest is left, keep the files and start with no members.",
        ),
    ] = False,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Carry on after a restore from backup, or a damaged, lost or forked manifest.

    To restore a vault: copy the backup into place, run this on a machine that saw the last change,
    and then run `hackey retire`. Nobody needs `hackey trust --reset`.

    Each machine has a copy of the newest manifest that it saw, so no removal is lost. One that
    is left unable to write saves its copy with `hackey trust --export`, for --proof.

    \b
    Examples:
      hackey recover --dry-run
      hackey recover --proof from-bob.json
      hackey recover --remove bob
    """

    def announce(plan: Recovery) -> None:
        (note if as_json else say)(*_describe(plan))
        sys.stdout.flush()
        if plan.passed_over:
            note(
                f"Warning: the store also holds {some(plan.passed_over, 5)}.",
                "Only an admin who was removed vouches for that, so it is not taken. To take it,",
                "give that file of the store to --proof.",
            )
        if has_asked := bool(plan.review or plan.upgrade_warning):
            told = Report(review=plan.review, upgrade_warning=plan.upgrade_warning)
            beforehand(yes or dry_run)(told)
        if plan.lost or plan.lost_charter:
            note(
                "What was changed in the lost manifests cannot be known here. It is undone,",
                "REMOVALS INCLUDED: anyone they removed is back in, unless named by --remove.",
                "Any machine that saw those changes has a copy: if you can, get its --proof.",
            )
            if not dry_run:
                ask("Recover without those changes?", yes)
        elif (plan.carried or plan.overruled) and not (dry_run or has_asked):
            ask("Go ahead?", yes)

    result = recover_vault(
        Vault(settings),
        after=after,
        after_charter=after_charter,
        remove=remove or (),
        proofs=list(map(proof_file.read, proofs or ())),
        overrule=overrule or (),
        drop_roster=drop_roster,
        dry_run=dry_run,
        announce=announce,
    )
    if as_json:
        facts = asdict(replace(result, upgrade_warning=""))  # it was shown beforehand
        say_json({name: fact for name, fact in facts.items() if fact or name in _ALWAYS})
    elif result.manifest:
        say(f"published manifest {result.manifest}")
    elif not _describe(result):
        say("nothing to recover")
        note(
            "That is as far as this machine knows. If `hackey log` lacks a change that was made on",
            "another, run `hackey recover` there, or pass its `hackey trust --export` as --proof.",
        )
    if dry_run:
        note("Dry run: nothing was changed.")
    elif result.renews_keys:
        _advise_after(result)
    elif result.adopted and not result.to_vouch_for:
        note("Only admins open the adopted files; move them, or add members and reencrypt.")
    if result.to_vouch_for:
        note(
            f"A former member may have made the files of {some(result.to_vouch_for)}. Look at each",
            "with `hackey adopt PATH --show`, and vouch for it with `hackey adopt PATH`.",
        )
    if result.not_taken:
        note(
            f"Warning: {some(result.not_taken)} was not taken, so no machine that saw it writes.",
            "The authority sets it aside with `hackey recover --overrule ID`, and any --proof. A",
            "floor, which is not taken from a removed admin, is also met by `hackey retire` on a",
            "machine that did not see it.",
        )


def _advise_after(result: Recovery) -> None:
    if result.not_granted:
        note(f"The other branch had also, and this did not: {some(result.not_granted, 20)}.")
    if result.lost or result.lost_charter or result.not_granted:
        note("First make again any of the missing changes that you want.")
    elif result.restored:
        note("No change that this machine knows of was lost.")
    note(
        "Now run `hackey retire`. Until then, files written under keys that were given up open for",
        "admins alone. If it leaves any alone as retired, it says what to run for them.",
    )


def _describe(plan: Recovery) -> list[str]:
    lines = []
    if plan.lost:
        first, last = plan.lost
        lines.append(f"give up manifest{f's {first} to' * (first != last)} {last}")
    if plan.lost_charter:
        lines.append("give up a lost charter, which may have removed any admin, and so remove all")
    lines += [f"put a missing manifest back in {directory}/" for directory in plan.mended]
    if plan.renews_keys:
        start = f"manifest {plan.base}" if plan.base else "no classes and no people"
        lines.append(
            f"carry on from {start}" + ", of which this machine has a copy" * plan.restored
        )
        lines += [
            f"keep the removals of the branch up to manifest {n}, not its grants"
            for n in plan.merged
        ]
        lines += [f"carry {each}" for each in plan.carried]
        lines += [f"overrule {each}" for each in plan.overruled]
        lines += [
            *plan.changes,
            "new keys for every class" + ", under a new charter" * plan.new_charter,
        ]
        lines.append(f"people with access: {some(plan.people, 100) or 'none'}")
    lines += [f"adopt the files of a lost class as {name}" for name in plan.adopted]
    return lines + [f"move manifest {number} to {SET_ASIDE_DIR}/" for number in plan.set_aside]


def register(app: typer.Typer) -> None:
    for command in (check, salvage, recover):
        app.command()(command)
