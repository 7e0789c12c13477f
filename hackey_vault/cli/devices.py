"""device, join, and the `member` commands that invite and admit."""

import sys
import time
from dataclasses import asdict
from typing import Annotated

import typer

from ..admin import admission
from ..errors import UsageError
from ..identity.names import normal_name
from ..identity.public_key import PublicKey
from ..identity.revoked import is_revoked
from ..identity.typed import decode
from ..keys.end_dates import future_end
from ..keys.hierarchy import known_name
from ..vault import joining, named
from ..vault.newcomer import join as join_vault
from ..vault.open import Vault
from ..vault.settings import Settings
from .changes import Key, Person, Until, beforehand, change, commit, show_report
from .options import DryRun, Json, Yes, add_group, with_settings
from .output import note, say, say_json
from .people import invitation_facts, note_invitations

Name = Annotated[str, typer.Argument(metavar="NAME", help="The device's name, such as phone.")]
MaybePerson = Annotated[str | None, typer.Argument(metavar="[PERSON]")]
_MOST_PASTED = 1 << 16


def _show_code(code: str, whom: str) -> None:
    say(code)
    sys.stdout.flush()
    note(
        f"Whoever has that code can join as {whom}, once, within 7 days. Send it over a private",
        "channel. They run `hackey join`, and then an admin or the watcher admits them.",
    )


@with_settings
def member_invite(
    settings: Settings,
    person: Person,
    classes: Annotated[list[str] | None, typer.Argument(metavar="[CLASS]...")] = None,
    read_only: Annotated[
        bool, typer.Option("--read-only", help="They can read those classes, but not write.")
    ] = False,
    until: Until = None,
) -> None:
    """Print a code with which a person joins, so that nobody copies a key.

    Someone whose key was revoked keeps their classes, and needs none here. Nor does someone whom
    the watcher's policy or directory names.

    Example: hackey member invite bob eng
    """
    end = future_end(until or "never", time.time()) or 0
    code = admission.invite(Vault(settings), person, classes or (), read_only, end)
    _show_code(code, normal_name(person, "person"))


@with_settings
def member_admit(
    settings: Settings,
    person: MaybePerson = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """Let in the people and devices that have answered an invitation.

    Example: hackey member admit bob
    """
    vault, refusals = Vault(settings), list[str]()
    report = admission.admit_waiting(
        vault, person, dry_run=dry_run, announce=beforehand(yes), on_refusal=refusals.append
    )
    show_report(report, dry_run, as_json)
    note(*(f"Warning: {each}." for each in dict.fromkeys(refusals)))
    if not (report.changes or as_json):
        note_invitations(vault)
    if refusals and not report.changes:
        raise typer.Exit(1)


def join(
    context: typer.Context,
    key_file: Annotated[
        str | None,
        typer.Option(
            "--key-file", metavar="NEW", help="Keep the identity here, not in the keyring."
        ),
    ] = None,
    store: Annotated[
        str | None,
        typer.Option("--vault", metavar="STORE", help="Where the store is, if not as in the code."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Join a vault with an invitation's code, which it asks for or reads from stdin.

    It makes an identity, names the vault, and asks to be admitted. It is safe to run again.

    Example: hackey join
    """
    if context.args:
        raise UsageError(
            "a code on the command line shows in the shell's history and the list of processes; "
            "run `hackey join` alone and paste it there, or ask for a new one if others use this "
            "machine"
        )
    joined = join_vault(_read_code(), key_file=key_file, vault=store)
    if as_json:
        say_json(asdict(joined))
    elif joined.admitted:
        say(f"You are in {joined.name} as {joined.person}. `hackey ls` shows what you can open.")
    else:
        say(
            f"Asked to join {joined.name} as {joined.person}. You are waiting for admission, by an",
            "admin or the watcher; `hackey whoami` shows when you are in.",
        )
    if named.load().default != joined.name:
        note(f"Pass `--vault {joined.name}`, or run `hackey vault use {joined.name}`.")


def _read_code() -> str:
    if not sys.stdin.isatty():
        return decode(sys.stdin.buffer.read(_MOST_PASTED))
    from getpass import getpass

    try:
        return getpass("Paste the invitation code (it is not shown): ")
    except EOFError:
        raise UsageError("no code was given; ask an admin to run `hackey member invite`") from None


@with_settings
def device_invite(settings: Settings, name: Name) -> None:
    """Print a code with which another computer of yours joins.

    Example: hackey device invite laptop
    """
    _show_code(joining.invite_device(Vault(settings), name), "you")


@with_settings
def device_add(
    settings: Settings,
    person: Person,
    name: Name,
    key: Key = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """As an admin, give a person another device by its public key.

    Example: hackey device add bob server --key server.pub
    """
    if key is None:
        raise UsageError("give its public key with --key, or have them run `hackey device invite`")
    commit(change(settings, yes).add_device(person, name, key=key), dry_run, as_json)


@with_settings
def device_remove(
    settings: Settings,
    person: Person,
    name: Name,
    keep: Annotated[
        list[str] | None,
        typer.Option(
            "--keep", metavar="NAME", help="Keep this device, which the removed one invited."
        ),
    ] = None,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: Json = False,
) -> None:
    """As an admin, remove a lost or stolen device, and those that it invited.

    If none is left, the person is revoked, and `hackey member invite` lets them back in.

    \b
    Examples:
      hackey device remove bob phone
      hackey device remove bob main --keep phone
    """
    commit(change(settings, yes).remove_device(person, name, keep=keep or ()), dry_run, as_json)


@with_settings
def device_list(settings: Settings, person: MaybePerson = None, as_json: Json = False) -> None:
    """List everyone's devices, or one person's, and the invitations that are open.

    Example: hackey device list bob
    """
    vault = Vault(settings)
    manifest = vault.manifest()
    hierarchy, invitations = manifest.hierarchy, invitation_facts(vault)
    people = sorted({*hierarchy.people, *(str(each["person"]) for each in invitations)})
    people = people if person is None else [known_name(person, "person", people)]
    rows = [(each, device) for each in people for device in hierarchy.devices_of(each)]
    rows = [(each, device) for each, device in rows if not is_revoked(device.key)]
    if as_json:
        devices = [
            {"person": each, "device": name, "public_key": key, "invited_by": invited_by or None}
            for each, (name, key, invited_by) in rows
        ]
        say_json(
            {"devices": devices, "invitations": [i for i in invitations if i["person"] in people]}
        )
        return
    widths = [max(map(len, column), default=0) for column in (people, [d.name for _, d in rows])]
    for each, (name, key, invited_by) in rows:
        line = f"{each:<{widths[0]}}  {name:<{widths[1]}}  {PublicKey(key).fingerprint}"
        say(f"{line}  invited by {invited_by}" if invited_by else line)
    note_invitations(vault, lambda each: each.invitation.person in people)


def register(app: typer.Typer) -> None:
    app.command(context_settings={"allow_extra_args": True})(join)
    commands = device_invite, device_add, device_list, device_remove
    add_group(app, "device", "Use a vault from several computers.", *commands)
