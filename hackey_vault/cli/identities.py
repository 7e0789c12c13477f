"""keygen and key."""

from typing import Annotated

import typer

from ..errors import UsageError
from ..identity import identity_file
from ..identity.choice import generate_identity
from ..identity.keys import Identity
from ..identity.names import normal_name
from ..vault import identities
from ..vault.settings import own_identity
from .options import As, Json, KeyFile, Yes
from .output import confirm, note, say, say_json

Name = Annotated[str, typer.Argument(metavar="NAME", help="The identity's name in the OS keyring.")]
Protect = Annotated[
    bool, typer.Option("--passphrase", help="Protect the file. [env: HACKEY_PASSPHRASE, else asks]")
]
Long = Annotated[
    bool, typer.Option("--post-quantum", help="Print the long key that a post-quantum vault needs.")
]


def keygen(
    name: Name,
    file: Annotated[
        str | None, typer.Option("--file", metavar="FILE", help="Use this file, not the keyring.")
    ] = None,
    protect: Protect = False,
    is_long: Long = False,
) -> None:
    """Make an identity and print its public key.

    \b
    Examples:
      hackey keygen alice
      hackey keygen alice --file ~/alice.key --passphrase
    """
    name = normal_name(name, "identity")
    if protect and not file:
        raise UsageError("--passphrase protects an identity file; add --file FILE")
    public_key = generate_identity(
        name, file=file, passphrase=_new_passphrase(protect), post_quantum=is_long
    )
    note(f"Made identity {name} in {file or 'the OS keyring'}. Send its public key to an admin:")
    say(public_key)


def show(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The same as --as.")] = None,
    identity: As = None,
    key_file: KeyFile = None,
    is_long: Long = False,
) -> None:
    """Print your public key.

    Example: hackey key show alice
    """
    own = _load(name or identity, key_file)
    say(own.long_public_key if is_long else own.public_key)


def list_(as_json: Json = False) -> None:
    """List the identities in the OS keyring.

    Example: hackey key list
    """
    from ..identity import identity_keyring

    keys = {name: identity_keyring.read(name).public_key for name in identity_keyring.names()}
    if as_json:
        say_json([{"name": name, "public_key": key} for name, key in keys.items()])
    else:
        say(*(f"{name}  {key}" for name, key in keys.items()))


def export(
    file: Annotated[str, typer.Argument(metavar="FILE", help="The identity file to create.")],
    protect: Protect = False,
    identity: As = None,
    key_file: KeyFile = None,
) -> None:
    """Copy an identity into a new file, as a backup.

    Example: hackey key export /media/usb/authority.key --as authority --passphrase
    """
    identity_file.write(file, _load(identity, key_file), _new_passphrase(protect))
    note(f"Wrote {file}. Whoever holds it can act as you.")


def import_(
    name: Name, file: Annotated[str, typer.Argument(metavar="FILE", help="An identity file.")]
) -> None:
    """Copy an identity file into the OS keyring.

    Example: hackey key import authority /media/usb/authority.key
    """
    from ..identity import identity_keyring

    identity = identity_file.read(file)
    identity_keyring.write(name, identity)
    say(identity.public_key)


def delete(name: Name, yes: Yes = False) -> None:
    """Delete an identity from the OS keyring.

    Example: hackey key delete alice --yes
    """
    from ..identity import identity_keyring

    identity_keyring.read(name)
    confirm(f"Delete identity {name}? Only an exported copy can bring it back.", yes)
    identity_keyring.delete(name)


def _load(name: str | None, key_file: str | None) -> Identity:
    return identities.load(own_identity(name, key_file))


def _new_passphrase(wanted: bool) -> str | None:
    return identity_file.ask_passphrase("New passphrase", confirm=True) if wanted else None


def register(app: typer.Typer) -> None:
    app.command()(keygen)
    key = typer.Typer(help="Show, back up and restore identities.", no_args_is_help=True)
    for command in (show, list_, export, import_, delete):
        key.command(command.__name__.rstrip("_"))(command)
    app.add_typer(key, name="key")
