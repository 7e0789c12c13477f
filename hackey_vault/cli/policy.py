"""apply, export and watch."""

import os
import signal
import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated

import typer

from ..admin.publish import Report
from ..vault.open import Vault
from ..vault.settings import Settings
from .changes import advise_after, beforehand, show_report
from .options import DryRun, Json, Yes, with_settings
from .output import confirm, count, note, printable, say

if TYPE_CHECKING:
    from ..policy.planning.apply import Plan

PolicyPath = Annotated[str, typer.Argument(metavar="POLICY", help="A TOML file.")]
Readmit = Annotated[
    list[str] | None,
    typer.Option(
        "--readmit",
        metavar="PERSON",
        help="Let them back in with the file's key, which was removed or replaced.",
    ),
]
_SECONDS_TO_STOP = 5


@with_settings
def apply(
    settings: Settings,
    policy: PolicyPath,
    readmit: Readmit = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Make the vault match a policy, after showing the plan.

    People, classes and links that the policy leaves out are removed. Files never are.
    A key that `hackey member rekey` replaced stays out, unless --readmit names its person.

    \b
    Examples:
      hackey apply policy.toml --dry-run
      hackey apply policy.toml --yes
    """
    from ..policy.planning.apply import Plan
    from .progress import Bar

    plan = Plan(Vault(settings), policy, readmit or ())
    shown = settle(plan, yes or dry_run)
    if dry_run or not shown.changes:
        show_report(shown, dry_run, as_json)
        return
    (note if as_json else say)(*shown.lines())
    sys.stdout.flush()
    beforehand(yes=True)(shown)
    # The warning may have scrolled away by now.
    reminder = "The policy is for another vault. " if plan.mismatch else ""
    confirm(f"{reminder}Make {count(len(shown.changes), 'change')}?", yes)
    with Bar("sign") as bar:
        report = plan.publish(bar)
    if as_json:
        show_report(report, dry_run, as_json)
    elif report.manifest is None:
        note("Someone else has just made the same changes.")
    else:
        note(f"Applied as manifest {report.manifest}.")
        advise_after(report)


def settle(plan: "Plan", unasked: bool) -> Report:
    """Give the warnings, and ask about each removed person who would come back."""
    try:
        shown = plan.make()
    finally:  # the wrong vault may be why it fails
        note(*(f"Warning: {warning}." for warning in plan.warnings))
    while plan.questions and not unasked and sys.stdin and sys.stdin.isatty():
        for each in plan.questions:
            question = printable(f"Readmit {each.person} ({each.text})?")
            plan.answer(each.person, readmit=typer.confirm(question, err=True))
        shown = plan.make()
    return shown


@with_settings
def export(settings: Settings) -> None:
    """Print the vault's classes, links and people as a policy that names the vault.

    A policy's dates, periods and directory live in its file alone, so they are not printed.

    Example: hackey export > policy.toml
    """
    from ..policy.reading.export import export

    manifest = Vault(settings).manifest()
    text = export(
        manifest.hierarchy, manifest.vault_id, manifest.charter.admins, manifest.period_of
    )
    sys.stdout.buffer.write(text.encode())


@with_settings
def watch(
    settings: Settings,
    policy: PolicyPath,
    poll: Annotated[
        bool, typer.Option("--poll", help="Only poll the file; use no file events.")
    ] = False,
) -> None:
    """Apply a policy now and at each save, until stopped.

    It also follows the policy's directory, admits the people whom either names, and ends
    memberships, rotates keys and retires on time. It never deletes files, and leaves it to
    `hackey apply` to remove most people or to give back what a command took away.
    It refuses a policy that names another vault. Run it as an admin of its own, so that the
    authority's identity can stay offline.

    Example: hackey watch /etc/hackey/policy.toml
    """
    from ..policy.watching.watcher import Watcher

    watcher = Watcher(Vault(settings), os.path.expanduser(policy), poll, _log)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    watcher.check_setup()

    def stop(*_: object) -> None:
        """Let a change in hand finish. It is atomic, so a store that hangs can be abandoned."""
        watcher.stop()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if sys.platform != "win32":
            signal.signal(signal.SIGALRM, lambda *_: sys.exit(0))
            signal.alarm(_SECONDS_TO_STOP)

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, stop)
    try:
        watcher.run()
    finally:
        if sys.platform != "win32":
            signal.alarm(0)
        _log("stopped")


def _log(line: str) -> None:
    with suppress(OSError):  # a full log disk must not keep a removal from being made
        note(f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime())} {line}")


def register(app: typer.Typer) -> None:
    for command in (apply, export, watch):
        app.command()(command)
