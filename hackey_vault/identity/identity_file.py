"""An identity in a file of its own, optionally under a passphrase."""

import codecs
import os
import re
import struct
import sys
import unicodedata
from contextlib import suppress

from .. import limits, system
from ..errors import AccessDenied, IdentityError, IntegrityError, UsageError
from ..kdf import unwrap, wrap
from .keys import LOCKED_PREFIX, Identity, from_text, refuse_secret, to_text

# Argon2id memory in KiB, passes, lanes and salt, then the wrapped seed.
_LOCKED = struct.Struct(">IBB16s48s")
_COST = (64 * 1024, 3, 4)  # RFC 9106's choice where memory is limited


def write(path: str, identity: Identity, passphrase: str | None = None) -> None:
    """Create the file with mode 0600 and flush it. An existing file is never replaced."""
    line = identity.secret_text() if passphrase is None else _lock(identity, passphrase)
    text = (
        f"# Hackey Vault identity. Keep it secret.\n# public key: {identity.public_key}\n{line}\n"
    )
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | system.BINARY, 0o600)
    except FileExistsError:
        raise IdentityError(
            f"{path} exists, and an identity is never overwritten; choose another file"
        ) from None
    try:
        with open(descriptor, "w", encoding="ascii") as file:
            file.write(text)
            file.flush()
            system.flush(descriptor)
    except BaseException:
        os.unlink(path)
        raise


def read(path: str) -> Identity:
    refuse_secret(path)
    try:
        with open(path, "rb") as file:
            status = os.fstat(file.fileno())
            data = file.read(limits.IDENTITY_FILE_SIZE + 1)
    except OSError as error:
        raise IdentityError(
            f"cannot read the identity file {path}: {error.strerror}; "
            "check the path, and that its disk is mounted"
        ) from None
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if utf16 else "utf-8-sig", "replace")
    lines = [line for line in map(str.strip, text.lower().splitlines()) if line[:1] not in "#"]
    if len(data) > limits.IDENTITY_FILE_SIZE or len(lines) != 1 or lines[0][:7] != "hackey-":
        raise IdentityError(
            f"{path} is not an identity file; "
            "give the file that holds your secret key, or a copy from `hackey key export`"
        )
    if lines[0].startswith(LOCKED_PREFIX):
        return _unlock(lines[0], path)
    if os.name == "posix" and _is_open_to_others(status):
        raise IdentityError(f"other users can read or change {path}; run `chmod 600 {path}`")
    return Identity.from_secret_text(lines[0])


def stated_public_key(path: str) -> str | None:
    """The public key in the file's comment. Reading it needs no passphrase, and proves nothing."""
    with suppress(OSError), open(path, "rb") as file:
        found = re.search(rb"^# public key: ([!-~]+)", file.read(limits.IDENTITY_FILE_SIZE), re.M)
        return found[1].decode() if found else None
    return None


def _is_open_to_others(status: os.stat_result) -> bool:
    """Whether others can read or change the file.

    Root's may be group-readable, as in Kubernetes.
    """
    return bool(status.st_mode & (0o037 if status.st_uid == 0 else 0o077))


def ask_passphrase(prompt: str, *, confirm: bool = False) -> str:
    """Take the passphrase from HACKEY_PASSPHRASE, else from the terminal."""
    if passphrase := os.environ.get("HACKEY_PASSPHRASE"):
        return passphrase
    if not (sys.stdin and sys.stdin.isatty()):
        raise UsageError(f"{prompt}: there is no terminal to ask on; set HACKEY_PASSPHRASE")
    from getpass import getpass

    passphrase = getpass(f"{prompt}: ")
    if confirm and getpass("Once more: ") != passphrase:
        raise UsageError("the two passphrases differ; nothing was written, so try again")
    return passphrase


def _stretch(passphrase: str, memory_kib: int, passes: int, lanes: int, salt: bytes) -> bytes:
    from cryptography.hazmat.primitives.kdf.argon2 import Argon2id

    argon2 = Argon2id(salt=salt, length=32, iterations=passes, lanes=lanes, memory_cost=memory_kib)
    return argon2.derive(unicodedata.normalize("NFC", passphrase).encode(errors="surrogateescape"))


def _lock(identity: Identity, passphrase: str) -> str:
    if not passphrase:
        raise UsageError("the passphrase is empty; give one, or leave the option out")
    salt = os.urandom(16)
    wrapped = wrap(_stretch(passphrase, *_COST, salt), identity.seed)
    return to_text(LOCKED_PREFIX, _LOCKED.pack(*_COST, salt, wrapped)).upper()


def _unlock(line: str, path: str) -> Identity:
    payload = from_text(LOCKED_PREFIX, line)
    if payload is None or len(payload) != _LOCKED.size:
        raise IdentityError(f"the key in {path} fails its checksum; restore it from a backup")
    memory_kib, passes, lanes, salt, wrapped = _LOCKED.unpack(payload)
    if not (
        0 < 8 * lanes <= memory_kib <= limits.PASSPHRASE_MEMORY // 1024
        and 0 < passes <= limits.PASSPHRASE_PASSES
    ):
        raise IdentityError(
            f"{path} asks for a passphrase cost outside the limits "
            f"({memory_kib} KiB, {passes} passes); restore it from a backup"
        )
    key = _stretch(ask_passphrase(f"Passphrase for {path}"), memory_kib, passes, lanes, salt)
    try:
        return Identity(unwrap(key, wrapped))
    except IntegrityError:
        raise AccessDenied(f"wrong passphrase for {path}; try again") from None
