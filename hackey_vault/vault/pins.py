"""The file in which this machine pins one store: the newest manifest that it has seen there."""

import json
import os
from contextlib import suppress
from typing import NamedTuple

from ..errors import VaultError
from ..kdf import sha256
from ..trust.pin import Pin
from . import state

_PASSED_ON = ".passed-on"


class Pinned(NamedTuple):
    pin: Pin
    reset: str = ""
    """A random mark that changes with each `trust --reset`, and each accepted claim."""
    is_own: bool = False
    """Whether `trust --reset` made this copy a separate vault, because it lacks an ending."""


_unsaved: dict[str, Pinned] = {}
"""By path, each pin that could not be written. It holds for as long as the process does."""


def pin_from(fields: dict[str, object]) -> Pin:
    """Raises LookupError or ValueError unless these are a pin's fields, of any release."""
    return Pin(
        str(fields["fingerprint"]),
        bytes.fromhex(str(fields["vault"])).hex(),
        int(str(fields["number"])),
        bytes.fromhex(str(fields["digest"])).hex(),
        int(str(fields.get("charter", 0))),
        str(fields.get("charter_digest", "")),
        bool(fields.get("is_post_quantum")),
    )


def read_pin(path: str, location: str) -> Pinned | None:
    try:
        with open(path, "rb") as file:
            fields = json.loads(file.read(1 << 16))
        return Pinned(pin_from(fields), str(fields.get("reset", "")), bool(fields.get("is_own")))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, ValueError, LookupError, TypeError):
        raise VaultError(
            f"cannot read {path}, the pin for {location}; run `hackey trust FINGERPRINT --reset`"
        ) from None


def location_tag(location: str) -> str:
    return sha256(os.fsencode(location))[:16].hex()


class PinFile:
    def __init__(self, directory: str, location: str, shared_location: str | None) -> None:
        """Release 1.0 kept one pin for every server with the same path, at `shared_location`.

        That pin applies to each of them until one shows the vault that it names.
        """
        self._location = location
        self.path = os.path.join(directory, "pins", location_tag(location))
        self._shared = shared_location and os.path.join(
            directory, "pins", location_tag(shared_location)
        )

    def stamp(self) -> object:
        return state.stamp(self.path), _unsaved.get(self.path)

    def read(self) -> Pinned | None:
        saved, unsaved = read_pin(self.path, self._location), _unsaved.get(self.path)
        if unsaved and (
            saved is None or (saved.reset == unsaved.reset and saved.pin.is_behind(unsaved.pin))
        ):
            return unsaved
        if saved is None and self._shared and not os.path.exists(self._shared + _PASSED_ON):
            return read_pin(self._shared, self._location)
        return saved

    def advance(self, new: Pinned, *, must: bool) -> None:
        """Pin a manifest, unless another process has seen a newer one."""
        old = self.read()
        is_inherited = old and self.path not in _unsaved and not os.path.exists(self.path)
        if old == new and not is_inherited and not (must and self.path in _unsaved):
            return
        try:
            with state.changing(self.path):
                saved = read_pin(self.path, self._location)
                if saved is None or (saved.reset == new.reset and saved.pin.is_behind(new.pin)):
                    self._write(new)
        except VaultError:
            if must:
                raise
            if old is None or old.pin.is_behind(new.pin):
                _unsaved[self.path] = new
            return
        if is_inherited:
            with suppress(OSError):  # the shared pin itself stays, for release 1.0
                state.save(f"{self._shared}{_PASSED_ON}", b"")

    def replace(self, new: Pinned) -> None:
        with state.changing(self.path):
            self._write(new)

    def _write(self, new: Pinned) -> None:
        fields = {"location": self._location, **new.pin._asdict()}
        state.save(
            self.path, json.dumps(fields | {"reset": new.reset, "is_own": new.is_own}).encode()
        )
        _unsaved.pop(self.path, None)
