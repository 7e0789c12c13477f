"""The `hackey` command. Each module here parses, calls and prints, and has a `register(app)`."""

import gc
import os
import signal
import sys
from collections.abc import Callable
from importlib import import_module
from itertools import pairwise
from types import FrameType
from typing import Annotated

import typer

from ..errors import UsageError
from ..identity.choice import FILE_NOT_KEY
from ..identity.keys import refuse_secret
from .output import exit_code, prepare_streams, report_error
from .shortcut import run_plainly
from .tasks import ByTask

PLUGIN_GROUP = "hackey_vault.commands"
# Only the module of the command being run is imported, which keeps start-up short.
_COMMANDS = {
    "identities": ("keygen", "key"),
    "vaults": ("vault",),
    "joining": ("whoami",),
    "transfer": ("put", "get", "cp"),
    "cat": ("cat",),
    "files": ("ls", "mkdir", "mv", "rm", "locate"),
    "searching": ("find", "du"),
    "sync": ("sync",),
    "trash": ("trash",),
    "versions": ("versions",),
    "overview": ("tree", "who", "log"),
    "report": ("report",),
    "setup": ("init", "trust", "upgrade"),
    "classes": ("class", "rotate"),
    "members": ("member",),
    "devices": ("join", "device"),
    "admins": ("admin", "authority"),
    "retire": ("retire", "adopt"),
    "stat": ("stat",),
    "policy": ("apply", "export", "watch"),
    "upkeep": ("status", "reencrypt"),
    "repair": ("check", "salvage", "recover"),
    "doctor": ("doctor",),
    "paper": ("paper",),
}


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"hackey {version('hackey-vault')}")
        raise typer.Exit


_VERSION = typer.Option(
    "--version", is_eager=True, callback=_print_version, help="Show the version."
)


def _root(version: Annotated[bool, _VERSION] = False) -> None:
    """An encrypted file store whose folders follow a hierarchy of classes.

    A class is a folder at the top of the vault. Its members open it, and every class below it.

    \b
    Examples:
      hackey join                    if you were sent an invitation
      hackey put -r reports eng/     copy a folder into the class eng
      hackey get eng/reports/q3.txt .

    `hackey COMMAND --help` explains a command, with examples.

    Exit codes: 2 wrong usage, 3 no access, 4 altered data, 1 anything else.
    """


def build_app(command: str | None = None) -> typer.Typer:
    app = typer.Typer(
        name="hackey",
        cls=ByTask,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_root)
    wanted = [module for module, commands in _COMMANDS.items() if command in commands]
    for module in wanted or _COMMANDS:
        import_module(f".{module}", __name__).register(app)
    if not wanted:
        from importlib.metadata import entry_points

        for entry_point in entry_points(group=PLUGIN_GROUP):
            register: Callable[[typer.Typer], None] = entry_point.load()
            register(app)
    return app


def _terminate(number: int, _: FrameType | None) -> None:
    """Unwind, so that unfinished writes are cleared away."""
    raise SystemExit(128 + number)


def _refuse_secrets(words: list[str]) -> None:
    """Before parsing, since a usage error might echo one."""
    for before, word in pairwise(words):
        if not {before, word.partition("=")[0]}.isdisjoint({"--key-file", "--as"}):
            refuse_secret(word, FILE_NOT_KEY)
        refuse_secret(word)


def _run(words: list[str]) -> None:
    shell = os.environ.get("_HACKEY_COMPLETE", "").removeprefix("complete_")
    if shell in ("bash", "zsh", "fish"):
        from .completion import complete

        complete(shell, build_app)
    if not run_plainly(words):
        build_app(words[0] if words else None)(words, prog_name="hackey")


def main() -> None:
    gc.set_threshold(50_000)  # commands make many objects, and few cycles
    prepare_streams()
    signal.signal(signal.SIGTERM, _terminate)
    try:
        _refuse_secrets(sys.argv)
        try:
            _run(sys.argv[1:])
        finally:
            gc.freeze()  # or Python would search every library's objects for cycles as it exits
            sys.stdout.flush()
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except Exception as error:
        if os.environ.get("HACKEY_DEBUG"):
            raise
        if not isinstance(error, OSError | UsageError):
            error = OSError(f"{type(error).__name__}: {error} (HACKEY_DEBUG=1 shows where)")
        report_error(error)
        sys.exit(exit_code(error))
