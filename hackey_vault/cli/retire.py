"""retire and adopt."""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Annotated

import typer

from ..admin.publish import Report, require_admin
from ..admin.retire import remove_to_retire, start_signing
from ..admin.retire import retire as retire_classes
from ..folders.folder import NOW
from ..folders.listing import Role
from ..upkeep.adopt import adopt as adopt_file
from ..upkeep.adopt import refused_at
from ..upkeep.adopt import show as show_refused
from ..upkeep.ended_keys import still_open
from ..upkeep.sweep import chosen_classes
from ..vault import paths
from ..vault.open import Vault, shared_vault
from ..vault.settings import Settings
from ..words import some
from .changes import beforehand, show_report
from .doctor import warn_of_kept_objects
from .options import DryRun, Json, Yes, with_settings
from .output import Failures, ask, count, note, say, say_json
from .progress import Bar
from .upkeep import Class, Lend, Scheduler, executor_at, show_reencryption


def run_retire(
    vault: Vault,
    classes: Sequence[str],
    announce: Callable[[Report], None],
    as_json: bool,
    executor: Executor | None = None,
    dry_run: bool = False,
) -> tuple[dict[str, object], Failures]:
    """Return what --json prints of it, and the failures that were reported."""
    with Bar("retire") as bar:
        result = retire_classes(vault, classes, executor, bar, announce, dry_run=dry_run)
    fields, failures = show_reencryption(vault, result, as_json, dry_run)
    if dry_run and not as_json:
        record = vault.manifest().record
        rising = {name: n for name, n in result.floors.items() if n > record(name).floor}
        say(*(f"{name} would refuse files from before epoch {n}" for name, n in rising.items()))
    if result.manifest and not as_json:
        say(*(f"{name} refuses files from before epoch {n}" for name, n in result.floors.items()))
    if result.unfinished:
        verdict = "Would not be retired" if dry_run else "Not retired"
        note(f"{verdict}: {some(result.unfinished)}. Mend or remove those files, and run again.")
    note(*map(str, still_open(vault.manifest())))
    warn_of_kept_objects(vault.backend)
    own = {"floors": result.floors, "unfinished": result.unfinished, "manifest": result.manifest}
    return {**fields, **own}, failures


def remove_and_retire(
    vault: Vault, person: str, class_name: str | None, yes: bool, dry_run: bool, as_json: bool
) -> None:
    report, classes = remove_to_retire(
        vault, person, class_name, dry_run=dry_run, announce=beforehand(yes)
    )
    _then_retire(vault, report, classes, dry_run, as_json)


def sign_and_retire(vault: Vault, name: str, yes: bool, dry_run: bool, as_json: bool) -> None:
    report = start_signing(vault, name, dry_run=dry_run, announce=beforehand(yes))
    _then_retire(vault, report, chosen_classes(vault, name), dry_run, as_json)


def _then_retire(
    vault: Vault, report: Report, classes: list[str], dry_run: bool, as_json: bool
) -> None:
    if not as_json and (report.changes or not classes):
        show_report(report, dry_run, as_json, advise=False)
    done: dict[str, object] = {}
    failures = Failures()
    if not dry_run:
        done, failures = run_retire(vault, classes, lambda _: None, as_json)
    elif not as_json:
        note(f"It would then retire {some(classes) or 'nothing'}.")
    if as_json:
        show_report(report, dry_run, as_json, retire={"classes": classes, **done})
    failures.exit_if_any()


@with_settings
def retire(
    settings: Settings,
    class_name: Class = None,
    scheduler: Scheduler = None,
    lend: Lend = False,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Shut former members out: re-encrypt older files, and refuse old keys.

    After it, a former member can neither read nor forge a file. It is safe to interrupt and run
    again.

    \b
    Examples:
      hackey retire --dry-run
      hackey retire eng
    """
    vault = shared_vault(settings)
    require_admin(vault, vault.manifest(NOW))
    classes, announce = chosen_classes(vault, class_name), beforehand(yes or dry_run)
    with executor_at(scheduler, vault, class_name, lend) as executor:
        fields, failures = run_retire(vault, classes, announce, as_json, executor, dry_run)
    if as_json:
        say_json(fields)
    failures.exit_if_any()


@with_settings
def adopt(
    settings: Settings,
    path: Annotated[str, typer.Argument(metavar="CLASS/PATH", help="A file, folder or class.")],
    show: Annotated[
        bool, typer.Option("--show", help="Only write the file to stdout, to look at it first.")
    ] = False,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """As an admin, vouch for files that `check` lists as retired or unsigned.

    Such a file may be a slow writer's, or come from a backup. It may also be a forgery.
    After --show, this machine adopts only the version that it showed.

    \b
    Examples:
      hackey adopt eng/plan.txt --show | less
      hackey adopt eng/plan.txt
    """
    vault = Vault(settings)
    require_admin(vault, vault.manifest(NOW))
    place = paths.for_writing(vault, path)
    if show:
        shown, attributes = show_refused(vault, place, sys.stdout.buffer.write)
        sys.stdout.buffer.flush()
        kind = attributes.kind.name.lower()
        note(f"That was {shown}, a {kind} of mode {attributes.mode:o}. `adopt` takes no other.")
        return
    refused, adopted, failures = list(refused_at(vault, place)), [], Failures()
    is_one_file = [(r.place.path, r.node.role) for r in refused] == [(place.path, Role.FILE)]
    unproved = [each for each in refused if not each.listed]
    if proved := len(refused) - len(unproved):
        note(f"As the last checkpoint lists them, so nobody need vouch: {count(proved, 'file')}.")
    if unproved and not (is_one_file or dry_run):
        note(*map(str, unproved))
        ask(f"Vouch for {count(len(unproved), 'file')}? Any may be a forgery.", yes)
    elif is_one_file and unproved and refused[0].shown_digest() is None:
        note(f"{place} has not been shown on this machine, so it is taken as it is now.")
    for each in refused:
        try:
            adopted.append(str(each.place) if dry_run else adopt_file(vault, each))
        except OSError as error:
            failures(error)
    if as_json:
        say_json({"adopted": adopted})
    else:
        say(*(f"{'would adopt' if dry_run else 'adopted'} {name}" for name in adopted))
    if not refused:
        note(
            f"No file at {place} is refused, so there is nothing to adopt.",
            "For a refused version, note or checkpoint, `hackey check` says what to run.",
        )
    failures.exit_if_any()


def register(app: typer.Typer) -> None:
    app.command()(retire)
    app.command()(adopt)
