"""status and reencrypt."""

import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Annotated

import typer

from ..errors import UsageError, VaultError, explain
from ..folders.archive import archive_directory, checkpoint_directory
from ..keys.manifest import Manifest
from ..upkeep.ended_keys import still_open
from ..upkeep.losses import losses
from ..upkeep.reencrypt import Reencryption
from ..upkeep.reencrypt import reencrypt as reencrypt_files
from ..upkeep.status import ClassStatus
from ..upkeep.status import status as class_status
from ..upkeep.sweep import chosen_classes, outside_any_class
from ..upkeep.versions import how_to_drop
from ..vault.open import Vault, shared_vault
from ..vault.settings import Settings
from ..vault.wording import kind_of
from ..words import period, some
from .doctor import warn_of_kept_objects
from .options import DryRun, Json, filesystem, with_settings
from .output import Failures, count, note, say, say_json
from .people import invitation_facts, note_end_dates, note_invitations
from .progress import Bar

EXECUTOR_GROUP = "hackey_vault.executors"
_VOUCH = "Remove each, or have an admin who vouches for it run `hackey adopt`."
_KEPT_OBJECTS_SHOWN = 20

Class = Annotated[
    str | None, typer.Argument(metavar="[CLASS]", help="By default, every class that you can open.")
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on the workers of a Dask cluster."),
]
Lend = Annotated[
    bool, typer.Option("--lend", help="Lend CLASS's key to the workers for this run. Needs TLS.")
]


@contextmanager
def executor_at(
    scheduler: str | None, vault: Vault, class_name: str | None, lend: bool
) -> Iterator[Executor | None]:
    """A plugin supplies the executor: its entry point maps an address to a context manager."""
    if lend and (scheduler is None or class_name is None):
        raise UsageError("--lend needs --scheduler, and the name of the CLASS to lend")
    if scheduler is None:
        yield None
        return
    from importlib.metadata import entry_points

    options = {}
    if lend:
        options["lend"] = filesystem(vault.settings), chosen_classes(vault, class_name)
    with entry_points(group=EXECUTOR_GROUP)["dask"].load()(scheduler, **options) as executor:
        yield executor


@with_settings
def status(
    settings: Settings,
    class_name: Class = None,
    as_json: Json = False,
    strict: Annotated[
        bool,
        typer.Option(
            "--strict", help="Exit with 1 if anything is exposed, forgeable, overdue or lost."
        ),
    ] = False,
) -> None:
    """Count the files that former members' keys could still open.

    It also counts what storage has deleted or rolled back since `hackey check --record`.

    Example: hackey status
    """
    vault, failures = Vault(settings), Failures()
    with Bar("status") as bar:
        classes = class_status(vault, class_name, bar, failures)
        lost = losses(vault, (each.name for each in classes), bar)
    manifest, outside = vault.manifest(), len(outside_any_class(vault))
    open_routes = still_open(manifest)
    warn_of_kept_objects(vault.backend)
    note_end_dates(manifest, time.time())
    for name, number in lost.items():
        note(
            f"{name}: {count(number, 'path')} missing or rolled back since its checkpoint; "
            f"run `hackey check {name}`."
        )
    concerns = _concerns(classes, manifest, bool(open_routes), outside, lost) if strict else []

    def finish() -> None:
        failures.exit_if_any()
        if concerns:
            raise VaultError(f"{'; '.join(concerns)}; `hackey status` says what to run")

    if as_json:
        rows = [{"class": row.name, **row._asdict()} for row in classes]
        for row in rows:
            if row["name"] not in manifest.hierarchy.signed:
                del row["former_writers"]
            del row["name"], row["exposed_to"], row["forgeable"]
            if not row["floor"]:
                del row["floor"], row["retired"]
            if "versions" not in manifest.features:
                del row["keep"], row["versions"], row["versions_size"]
        head = {"fingerprint": manifest.fingerprint, "manifest": manifest.number}
        rare: dict[str, object] = {
            "outside": outside,
            "still_open": [each._asdict() for each in open_routes],
        }
        rare |= {"invitations": invitation_facts(vault), "post_quantum": manifest.is_post_quantum}
        say_json({**head, "classes": rows, **{name: fact for name, fact in rare.items() if fact}})
        note(*map(str, open_routes))
        return finish()
    width = max([5, *(len(each.name) for each in classes)])
    head_line = f"manifest {manifest.number}, authority {manifest.fingerprint}"
    say(f"{vault.backend.location}: {head_line}, a {kind_of(manifest)} vault")
    say(f"{'class':<{width}}  epoch    files    older  exposed  to")
    for each in classes:
        numbers = f"{each.epoch:>5} {each.files:>8,} {each.older:>8,} {each.exposed:>8,}"
        say(f"{each.name:<{width}}  {numbers}  {some(each.former_members)}".rstrip())
    if "versions" in manifest.features:
        say("", f"{'class':<{width}}   keep versions            bytes")
        for each in classes:
            kept = period(each.keep) if each.keep else "off"
            say(f"{each.name:<{width}}  {kept:>5} {each.versions:>8,} {each.versions_size:>16,}")
    if several := sorted(manifest.hierarchy.devices):
        note(f"With devices of their own, which `hackey device list` shows: {some(several)}")
    note_invitations(vault)
    if open_routes:  # until those are closed, new keys would be theirs too
        note(*map(str, open_routes))
    elif any(each.exposed for each in classes):
        note("Run `hackey retire` to shut former members out of the exposed files.")
    if unverified := outside + sum(each.unverified for each in classes):
        note(f"{count(unverified, 'file')} not accounted for may be exposed; run `hackey check`.")
    if forgeable := [each.name for each in classes if each.forgeable]:
        writers = some(sorted({who for each in classes for who in each.former_writers}))
        who = f"former writers ({writers})" if writers else "former writers"
        note(f"Until `hackey retire`, {who} can forge files in {some(forgeable)}.")
    return finish()


def _concerns(
    classes: list[ClassStatus],
    manifest: Manifest,
    has_open_routes: bool,
    outside: int,
    lost: dict[str, int],
) -> list[str]:
    overdue_in = {name for _, name in manifest.hierarchy.overdue(time.time())}
    found = {
        "files are exposed to former members": any(each.exposed for each in classes),
        "files can be forged": any(each.forgeable for each in classes),
        "files are not accounted for": outside or any(each.unverified for each in classes),
        "files are missing or rolled back": lost,
        "a key that was ended still has a way in": has_open_routes,
        "someone is past their end date": any(each.name in overdue_in for each in classes),
    }
    return [concern for concern, holds in found.items() if holds]


@with_settings
def reencrypt(
    settings: Settings,
    class_name: Class = None,
    scheduler: Scheduler = None,
    lend: Lend = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Rewrite older files under new keys, to shut out former members.

    Usually you want `hackey retire`, which does this and then refuses forgeries made with old keys.
    Only files written before a removal or a `rotate` are rewritten. It is safe to interrupt and
    run again.

    \b
    Examples:
      hackey reencrypt --dry-run
      hackey reencrypt
      hackey reencrypt eng --scheduler tls://scheduler:8786
    """
    vault = shared_vault(settings)
    with executor_at(scheduler, vault, class_name, lend) as executor, Bar("reencrypt") as bar:
        result = reencrypt_files(vault, class_name, executor, bar, dry_run=dry_run)
    fields, failures = show_reencryption(vault, result, as_json, dry_run)
    if as_json:
        say_json(fields)
    failures.exit_if_any()


def show_reencryption(
    vault: Vault, result: Reencryption, as_json: bool, dry_run: bool
) -> tuple[dict[str, object], Failures]:
    """Return what --json prints of it, and the failures that were reported."""
    failures = Failures()
    for error in result.errors:
        failures(error)
    errors = list(map(explain, result.errors))
    fields: dict[str, object] = {
        "rewritten": result.rewritten,
        "current": result.current,
        "errors": errors,
    }
    if dry_run:
        fields["bytes"] = result.rewritten_bytes
        note("Dry run: nothing was changed.")
    if dry_run and not as_json:
        work = f"{count(result.rewritten, 'file')} ({count(result.rewritten_bytes, 'byte')})"
        failing = f", {failures.count:,} would fail" if failures.count else ""
        say(f"{work} would be rewritten, {result.current:,} up to date{failing}")
    elif not as_json:
        failed = f", {failures.count:,} failed" if failures.count else ""
        say(f"{count(result.rewritten, 'file')} rewritten, {result.current:,} up to date{failed}")
    if result.retired:
        fields["retired"] = result.retired
        _advise_on_refused(vault.manifest(), result.retired)
    return fields, failures


def _advise_on_refused(manifest: Manifest, refused: list[str]) -> None:
    """`adopt` takes only live files, so a kept version, note or checkpoint needs other advice."""
    kept: dict[str, str] = {}
    for class_id, name in manifest.names_by_id.items():
        directories = archive_directory(class_id), checkpoint_directory(class_id)
        kept |= {path: name for path in refused if path.startswith(directories)}
    left = "Left alone as retired or unsigned, and open to old keys"
    if live := [path for path in refused if path not in kept]:
        note(f"{left}: {some(live)}.", _VOUCH)
    if kept:
        note(f"{left}: {count(len(kept), 'kept object')} (versions, notes or checkpoints).")
        for path in list(kept)[:_KEPT_OBJECTS_SHOWN]:
            note(f"  An admin can {how_to_drop(kept[path], path)}")
    if len(kept) > _KEPT_OBJECTS_SHOWN:
        note("`hackey check` gives the command for each of the others.")


def register(app: typer.Typer) -> None:
    app.command()(status)
    app.command()(reencrypt)
