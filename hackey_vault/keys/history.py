"""The signed history: one JSON line for each manifest, carried forward by all later ones."""

import json
from collections.abc import Iterable
from typing import NamedTuple, Self

_WORDING = {
    "init": "created the vault",
    "recover": "recovered from damaged manifest {0}",
    "restore": "recovered manifest {0} from a copy",
    "merge": "kept the removals of manifest {0} of another branch",
    "add class": "added class {0}",
    "remove class": "removed class {0}",
    "link": "put {1} under {0}",
    "unlink": "took {1} from under {0}",
    "add person": "registered {0}",
    "remove person": "removed {0} from the vault",
    "replace key": "replaced the key of {0}",
    "add member": "added {0} to {1}",
    "remove member": "removed {0} from {1}",
    "rotate": "rotated {0}",
}

KEY_ENDED = ("remove person", "replace key")
"""The actions whose detail is a public key that stopped being its subject's."""


class Event(NamedTuple):
    """One change. `detail` is a link's child, a member's class, or the key that a person lost."""

    action: str
    subject: str = ""
    detail: str = ""

    def __str__(self) -> str:
        return _WORDING.get(self.action, "{2} {0} {1}").format(*self[1:], self.action)


class Access(NamedTuple):
    """Each of these people gained, or lost, each of these classes."""

    people: list[str]
    classes: list[str]


class Entry(NamedTuple):
    number: int
    time: int
    """Seconds since 1970, by the authority's clock."""
    by: str
    """The login and host that held the authority's identity."""
    via: str
    """"command", "apply" or "watch"."""
    events: list[Event]
    lost: list[Access]
    """A person whose key was replaced appears here as "NAME (old key)"."""

    def encode(self) -> bytes:
        return json.dumps(self._asdict(), separators=(",", ":")).encode() + b"\n"

    @classmethod
    def decode(cls, line: bytes) -> Self:
        entry = json.loads(line)
        events = [Event(*event) for event in entry["events"]]
        lost = [Access(*access) for access in entry["lost"]]
        return cls(entry["number"], entry["time"], entry["by"], entry["via"], events, lost)


def old_key_of(person: str) -> str:
    return f"{person} (old key)"


def some(names: Iterable[str], most: int = 12) -> str:
    """List names for a person to read, cutting a long list short."""
    listed = list(names)
    more = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more
