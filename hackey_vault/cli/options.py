"""The options that many commands share. Plugins use these too."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..identity.keys import refuse_secret as refuse_secret
from ..vault.settings import Settings as Settings
from ..vault.state import state_dir as state_dir
from .output import note

if TYPE_CHECKING:
    from ..filesystem import HackeyFileSystem
    from ..vault.open import Vault


def text_option(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help)


As = Annotated[
    str | None,
    text_option("--as", "NAME", "Your identity in the OS keyring. [env: HACKEY_IDENTITY]"),
]
KeyFile = Annotated[
    str | None, text_option("--key-file", "FILE", "Your identity file. [env: HACKEY_KEY_FILE]")
]
Store = Annotated[
    str | None,
    text_option("--vault", "STORE", "Name, path or URL of the vault. [env: HACKEY_VAULT]"),
]
Trust = Annotated[
    str | None,
    text_option(
        "--trust", "FINGERPRINT", "Refuse a vault with another fingerprint. [env: HACKEY_TRUST]"
    ),
]
_VAULT_OPTIONS = {"vault": Store, "identity": As, "key_file": KeyFile, "trust": Trust}

Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show what would change, and stop.")]
Recursive = Annotated[
    bool, typer.Option("--recursive", "-r", "-R", help="Include folders and all that is in them.")
]
At = Annotated[
    str | None,
    text_option("--at", "TIME", 'A past time: 2027-03-01, "2027-03-01 14:30", yesterday, 2h.'),
]


def as_of(settings: Settings, at: str | None) -> Settings:
    """Apply --at, and say which moment it was taken to mean."""
    if at is None:
        return settings
    from ..vault.moments import describe, parse_moment

    settings = settings.as_of(at)
    note(f"As it was at {describe(parse_moment(str(settings.at)))}:")
    return settings


def with_settings(command: Callable[..., None]) -> Callable[..., None]:
    """Add --vault, --as, --key-file and --trust, which reach a command as its first argument."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        command(Settings.resolve(*(arguments.pop(name) for name in _VAULT_OPTIONS)), **arguments)

    own = list(inspect.signature(command).parameters.values())[1:]
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in _VAULT_OPTIONS.items()
    ]
    run.__signature__ = inspect.Signature([*own, *shared])  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *shared)}
    return run


def add_group(app: typer.Typer, name: str, about: str, *commands: Callable[..., None]) -> None:
    """Make each function NAME_VERB the command `hackey NAME VERB`."""
    group = typer.Typer(help=about, no_args_is_help=True)
    for command in commands:
        group.command(command.__name__.removeprefix(f"{name}_"))(command)
    app.add_typer(group, name=name)


def open_vault(settings: Settings) -> "Vault":
    """The vault of `filesystem`. fsspec is slow to import, and needed only for its config."""
    from ..vault.open import Vault

    is_configured = os.path.exists(os.path.expanduser("~/.config/fsspec")) or any(
        name.startswith("FSSPEC_") for name in os.environ
    )
    return filesystem(settings)._vault if is_configured else Vault(settings)


def filesystem(settings: Settings) -> "HackeyFileSystem":
    from ..filesystem import HackeyFileSystem
    from ..filesystem.options import as_options

    return HackeyFileSystem(**as_options(settings))
