"""mount and unmount."""

import os
from typing import TYPE_CHECKING, Annotated

import typer

from hackey_vault import UsageError
from hackey_vault.cli.options import At, as_of, filesystem, text_option, with_settings
from hackey_vault.cli.output import note

from .needs import require_fuse, require_linux
from .options import Options, parse_id, parse_umask

if TYPE_CHECKING:
    from hackey_vault.cli.options import Settings

Folder = Annotated[str, typer.Argument(metavar="DIR", show_default=False)]
Foreground = Annotated[
    bool, typer.Option("--foreground", "-f", help="Stay, and log to stderr. Ctrl-C unmounts.")
]
ReadOnly = Annotated[bool, typer.Option("--read-only", help="Refuse every change.")]
Top = Annotated[
    str | None,
    text_option("--folder", "CLASS[/PATH]", "Show only this class or folder, as DIR itself."),
]
AllowOther = Annotated[
    bool, typer.Option("--allow-other", help="Let other users in, as far as each file's mode does.")
]
Uid = Annotated[
    str | None, text_option("--uid", "USER", "With --allow-other, the owner of every file.")
]
Gid = Annotated[
    str | None, text_option("--gid", "GROUP", "With --allow-other, the group of every file.")
]
Umask = Annotated[
    str | None,
    text_option(
        "--umask", "MASK", "With --allow-other, give everyone the owner's rights, less these: 007."
    ),
]
CopyHardLinks = Annotated[
    bool, typer.Option("--copy-hard-links", help="Make a copy where a program asks for a link.")
]


def _resolve(folder: str) -> str:
    if not folder:
        raise UsageError("DIR is empty; name the folder")
    return os.path.realpath(os.path.expanduser(folder))


@with_settings
def mount(
    settings: "Settings",
    folder: Folder,
    foreground: Foreground = False,
    read_only: ReadOnly = False,
    at: At = None,
    top: Top = None,
    allow_other: AllowOther = False,
    uid: Uid = None,
    gid: Gid = None,
    umask: Umask = None,
    copy_hard_links: CopyHardLinks = False,
) -> None:
    """Show the classes that you can open as folders in DIR.

    DIR is an empty folder, or is made. The command returns once the mount is ready.

    \b
    Examples:
      hackey mount ~/vault --vault /srv/vault
      hackey mount ~/vault --vault s3://bucket/prefix --read-only --foreground
      hackey mount /srv/share --folder eng/reports --allow-other --gid staff --umask 007
    """
    require_fuse()
    options = Options(
        foreground=foreground,
        read_only=read_only,
        at=at,
        folder=top,
        allow_other=allow_other,
        uid=parse_id(uid, "user"),
        gid=parse_id(gid, "group"),
        umask=parse_umask(umask),
        copy_hard_links=copy_hard_links,
    )
    options.require_sensible()
    start(settings, folder, options)


def start(settings: "Settings", folder: str, options: Options) -> None:
    """Mount and serve. Unless that is in the foreground, only a forked child returns from here."""
    from hackey_vault import Edit

    from . import daemon, places
    from .subtree import require_folder

    path, is_local = _resolve(folder), "://" not in settings.vault
    if is_local and places.is_within(path, os.path.realpath(settings.vault)):
        raise UsageError(f"{path} is inside the vault's store; choose a folder outside it")
    spools = Edit.spool_folder()
    needed = {"the spool (TMPDIR)": spools, "the mount's log": places.state_folder()}
    places.prepare(path, needed)

    if options.at is not None:
        settings, options = as_of(settings, options.at), options._replace(read_only=True)
    leave = None if options.foreground else daemon.fork()
    fs = filesystem(settings)
    if options.folder:
        options = options._replace(folder=require_folder(fs, options.folder))
    elif not fs.ls(""):
        note("hackey: you can open no class yet; each appears once you are added to it")
    if options.allow_other and options.umask is None:
        note(
            "hackey: every user of this machine can read each file whose mode allows it, as most "
            "do; to let in one group only, add --gid GROUP --umask 007"
        )
    os.makedirs(path, 0o700, exist_ok=True)
    claim = places.claim(path)
    log_file = None if options.foreground else places.state_file(path, "log")
    daemon.start_log(log_file)

    def ready() -> None:
        if leave:
            note(f"Mounted {path}. Log: {log_file}")
            leave()
        else:
            daemon.tell_service_manager()

    disk = settings.vault if is_local else None
    if not daemon.serve(fs, path, disk=disk, options=options, ready=ready):
        os.write(claim, places.UNSAVED.encode())
        raise SystemExit(1)


def unmount(folder: Folder) -> None:
    """Unmount DIR, or clear a stale mount. Returns once everything is saved.

    \b
    Examples:
      hackey unmount ~/vault
    """
    require_linux()
    from . import places

    places.unmount(_resolve(folder))


def register(app: typer.Typer) -> None:
    app.command()(mount)
    app.command()(unmount)
