"""What this machine remembers of each location: whose vault is there, and how new it was."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple, Self

from ..errors import IntegrityError, VaultError
from ..kdf import sha256
from ..keys.manifest import Manifest

_RESET = "If that is expected, run `hackey trust --reset`"
_GO_ON = f"{_RESET}; or the authority can carry on from here with `hackey recover`"


class Pin(NamedTuple):
    fingerprint: str
    vault: str
    number: int
    digest: str

    @classmethod
    def of(cls, manifest: Manifest) -> Self:
        vault, digest = manifest.vault_id.hex(), manifest.digest.hex()
        return cls(manifest.fingerprint, vault, manifest.number, digest)

    def require_same_vault(self, manifest: Manifest, location: str) -> None:
        if manifest.fingerprint != self.fingerprint:
            raise IntegrityError(
                f"{location} is signed by authority {manifest.fingerprint}, "
                f"not by {self.fingerprint} as before. {_RESET}"
            )
        if manifest.vault_id.hex() != self.vault:
            raise IntegrityError(f"{location} holds a different vault than before. {_RESET}")

    def require_successor(self, manifest: Manifest, location: str) -> None:
        self.require_same_vault(manifest, location)
        if manifest.number < self.number:
            raise IntegrityError(
                f"{location} was rolled back: its newest manifest is {manifest.number}, but "
                f"this machine has seen {self.number}. {_GO_ON}"
            )
        if not manifest.descends_from(self.number, bytes.fromhex(self.digest)):
            raise IntegrityError(
                f"{location} has forked: manifest {manifest.number} does not follow from the "
                f"manifest {self.number} that this machine saw. {_GO_ON}"
            )


def state_dir() -> str:
    if chosen := os.environ.get("HACKEY_STATE_DIR"):
        return os.path.abspath(os.path.expanduser(chosen))
    from platformdirs import user_state_dir

    return user_state_dir("hackey-vault", appauthor=False)


class PinFile:
    def __init__(self, directory: str, location: str) -> None:
        self._location = location
        self._directory = os.path.join(directory, "pins")
        self._path = os.path.join(self._directory, sha256(os.fsencode(location))[:16].hex())

    def stamp(self) -> tuple[int, int] | None:
        """Changes whenever the pin does."""
        try:
            status = os.stat(self._path)
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns

    def read(self) -> Pin | None:
        try:
            with open(self._path, "rb") as file:
                fields = json.loads(file.read(1 << 16))
            digest = bytes.fromhex(fields["digest"]).hex()
            return Pin(fields["fingerprint"], fields["vault"], int(fields["number"]), digest)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, LookupError, TypeError):
            raise VaultError(
                f"cannot read {self._path}, the pin for {self._location}; "
                "run `hackey trust FINGERPRINT --reset`"
            ) from None

    def advance(self, manifest: Manifest) -> None:
        """Remember a manifest that was checked, unless another process has seen a newer one."""
        with self._writing():
            pin = self.read()
            if pin is None or pin.number < manifest.number:
                self._write(manifest)

    def reset(self, manifest: Manifest) -> None:
        with self._writing():
            self._write(manifest)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            os.makedirs(self._directory, mode=0o700, exist_ok=True)
            with open(self._path + ".lock", "ab") as lock:
                if sys.platform != "win32":
                    import fcntl

                    fcntl.flock(lock, fcntl.LOCK_EX)
                try:
                    yield
                finally:
                    if sys.platform != "win32":
                        fcntl.flock(lock, fcntl.LOCK_UN)
        except VaultError:
            raise
        except OSError as error:
            raise VaultError(
                f"cannot remember the vault in {self._directory}: {error.strerror}; "
                "set HACKEY_STATE_DIR to a folder that you can write to"
            ) from None

    def _write(self, manifest: Manifest) -> None:
        temporary = f"{self._path}.{os.getpid()}"
        try:
            with open(temporary, "w", encoding="ascii") as file:
                json.dump({"location": self._location, **Pin.of(manifest)._asdict()}, file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, self._path)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(temporary)
