"""put, get and cp."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Annotated

import typer

from ..errors import UsageError
from ..folders.body import BLOCK_SIZE
from ..format.header import Attributes
from ..stores.backend import Terms
from ..transfer.callbacks import SILENT
from ..transfer.copying import Copy
from ..transfer.download import Download
from ..transfer.own_store import OwnStore
from ..transfer.plan import Job, is_folder, plan_as_cp
from ..transfer.runner import OnError
from ..transfer.saving import Saver
from ..transfer.sending import Sender
from ..transfer.trees import LocalTree, VaultTree
from ..transfer.upload import Upload
from ..transfer.walk import Tree
from ..vault import paths
from ..vault.settings import Settings
from .options import At, Json, Recursive, as_of, open_vault, with_settings
from .outcome import Outcome
from .output import Failures, note
from .progress import Bar, tally
from .windows import expand_pattern

Preserve = Annotated[
    bool, typer.Option("--preserve", "-p", help="Keep the times of files and folders.")
]


@with_settings
def put(
    settings: Settings,
    sources: Annotated[list[str], typer.Argument(metavar="LOCAL...", help="Or - for stdin.")],
    target: Annotated[str, typer.Argument(metavar="CLASS/PATH")],
    recursive: Recursive = False,
    preserve: Preserve = False,
    sync: Annotated[bool, typer.Option("--sync", help="Flush each new file to disk.")] = False,
    as_json: Json = False,
) -> None:
    """Copy local files into the vault, as cp does.

    Symlinks inside a folder are stored as symlinks.

    \b
    Examples:
      hackey put plan.txt eng/plans/
      hackey put -r src eng
      pg_dump app | hackey put - finance/app.sql
    """
    vault = open_vault(settings)
    with Outcome(as_json) as outcome:
        paths.for_writing(vault, target).folder.require_writable()
        if sources == ["-"]:
            with Bar("put", 0) as bar:
                Saver(vault).save(target, Attributes(), _stdin(bar), Terms(durable=sync))
            outcome.add_sent({paths.normal(target): "file"})
            return
        failures = Failures()
        local = LocalTree(failures, OwnStore(vault))
        sources = [path for source in sources for path in expand_pattern(source)]
        jobs = _plan(local, sources, VaultTree(vault), target, recursive, failures)
        upload = Upload(Saver(vault), Terms(durable=sync), preserve_times=preserve)
        _send("put", upload, jobs, failures, outcome, recursive=recursive, preserve=preserve)


def _stdin(bar: Bar) -> Iterator[bytes]:
    while block := sys.stdin.buffer.read(BLOCK_SIZE):
        yield block
        bar.add_bytes(len(block))


@with_settings
def get(
    settings: Settings,
    sources: Annotated[list[str], typer.Argument(metavar="CLASS/PATH...")],
    target: Annotated[str, typer.Argument(metavar="LOCAL", help="Or - for stdout.")],
    recursive: Recursive = False,
    preserve: Preserve = False,
    at: At = None,
    as_json: Json = False,
) -> None:
    """Copy files out of the vault, as cp does.

    \b
    Examples:
      hackey get eng/plans/plan.txt .
      hackey get -r eng/src restored
    """
    if as_json and _is_stdout(target):
        raise UsageError("--json needs stdout for itself; name a local file, or leave --json out")
    vault = open_vault(as_of(settings, at))
    local = LocalTree()
    download = Download(vault, local.normal(target), preserve_times=preserve)
    if target == "-":
        for source in sources:
            download.stream(source, sys.stdout.buffer.write, SILENT)
        return
    failures = Failures()
    with Outcome(as_json) as outcome:
        jobs = _plan(
            VaultTree(vault, on_error=failures), sources, local, target, recursive, failures
        )
        _send("get", download, jobs, failures, outcome, recursive=recursive, preserve=preserve)


def _is_stdout(target: str) -> bool:
    with suppress(OSError, ValueError):  # it may go by another name, such as /dev/stdout
        if target not in ("-", os.devnull):
            return os.path.samestat(os.stat(target), os.fstat(sys.stdout.fileno()))
    return target == "-"


@with_settings
def cp(
    settings: Settings,
    sources: Annotated[list[str], typer.Argument(metavar="CLASS/PATH...")],
    target: Annotated[str, typer.Argument(metavar="CLASS/PATH")],
    recursive: Recursive = False,
    preserve: Preserve = False,
    as_json: Json = False,
) -> None:
    """Copy files within the vault, also between classes.

    \b
    Examples:
      hackey cp eng/plans/q3.txt board/
      hackey cp -r eng/site eng/site-2027
    """
    vault, failures = open_vault(settings), Failures()
    with Outcome(as_json) as outcome:
        paths.for_writing(vault, target).folder.require_writable()
        tree = VaultTree(vault, on_error=failures)
        jobs = _plan(tree, sources, tree, target, recursive, failures)
        copy = Copy(Saver(vault), preserve_times=preserve)
        _send("cp", copy, jobs, failures, outcome, recursive=recursive, preserve=preserve)


def _plan(
    tree: Tree, sources: Sequence[str], other: Tree, target: str, recursive: bool, failed: OnError
) -> list[Job]:
    if len(sources) > 1 and not is_folder(other, target):
        raise UsageError(f"{target} is not a folder; end it with / to copy several files into it")
    jobs = []
    for source in sources:
        try:
            jobs += plan_as_cp(tree, source, other, target, recursive, into=len(sources) > 1)
        except (OSError, UsageError) as error:
            failed(error)
    return jobs


def _send(
    command: str,
    sender: Sender,
    jobs: list[Job],
    failures: Failures,
    outcome: Outcome,
    *,
    recursive: bool,
    preserve: bool,
) -> None:
    try:
        with Bar.of(command, jobs) as bar:
            sender.run(jobs, bar, failures)
    finally:
        outcome.add_sent(sender.done)
    verb, done = {"put": "Stored", "get": "Wrote", "cp": "Copied"}[command], sender.done
    if preserve:
        sender.finish_folders((job for job in jobs if job.target in done), failures)
    if recursive and done:
        left_out = f"; left out {failures.count:,}, named above" if failures.count else ""
        note(f"{verb} {tally([*done.values()])}{left_out}.")
    failures.exit_if_any()


def register(app: typer.Typer) -> None:
    app.command()(put)
    app.command()(get)
    app.command()(cp)
