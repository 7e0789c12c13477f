"""Edits to a hierarchy, gathered before they are published as one manifest."""

from collections.abc import Collection, Iterable, Mapping

from .. import limits
from ..errors import UsageError, suggest
from ..identity.names import normal_name
from ..identity.public_key import LongKey, checked_key
from ..identity.revoked import is_revoked, revoked_key
from .events import Event, RenameClass
from .hierarchy import FIRST_DEVICE, Device, Hierarchy, known_name
from .record import Checkpoint

_Edges = dict[str, Collection[str]]


class Draft:
    """The edits of one change. It takes names as people type them."""

    def __init__(self, base: Hierarchy, admins: Mapping[str, str] | None = None) -> None:
        self.base = base
        """The hierarchy before the edits, but with any renamed classes under their new names."""
        self.renames: list[RenameClass] = []
        self._first_names = base.under
        self.rotated: set[str] = set()
        self.admins = dict(admins or {})
        """Each admin's public key, by name."""
        self.is_claim = False
        self.is_upgrade = False
        self.floors: dict[str, int] = {}
        """The floor wanted for each class. One past its present epoch starts a new epoch."""
        self.keep: dict[str, int] = {}
        """For how many seconds each class is to keep versions. "" stands for any new class."""
        self.checkpoints: dict[str, Checkpoint] = {}
        self.drops_versions: set[str] = set()
        """The removed classes whose versions may go with them."""
        self.recorded: list[Event] = []
        """Events for the history that comparing the two hierarchies would not show."""
        self.kem_keys: dict[str, bytes] = {}
        """The ML-KEM key of each public key that was given in its long form."""
        self._devices, self._until = dict(base.devices), dict(base.until)
        self.people = dict(base.people)
        self.replace(base)

    def replace(self, hierarchy: Hierarchy) -> None:
        """Start over from another hierarchy, such as a policy's.

        End dates are kept. So are a person's devices, if the new hierarchy lists the key of any
        one.
        """
        people, before = (
            dict(hierarchy.people),
            Hierarchy(people=self.people, devices=self._devices),
        )
        for person in [each for each in self._devices if people.get(each) != self.people[each]]:
            if people.get(person) in [each.key for each in before.devices_of(person)]:
                people[person] = self.people[person]
            else:
                del self._devices[person]
        self._under: _Edges = dict(hierarchy.under)
        self._members: _Edges = dict(hierarchy.members)
        self.people = people
        self.kem_keys |= {key: key.kem_key for key in people.values() if isinstance(key, LongKey)}
        self._readers: _Edges = dict(hierarchy.readers)
        self._signed = set(hierarchy.signed | self.base.signed)  # signing is never undone
        self._editable: set[int] = set()

    def names(self) -> dict[str, str]:
        """Map each class's name before the edits to its name now."""
        return dict(zip(self._first_names, self.base.under, strict=True))

    def finish(self) -> Hierarchy:
        hierarchy = self.hierarchy()
        hierarchy.check()
        return hierarchy

    def is_member(self, person: str, class_name: str) -> bool:
        return person in self._members.get(class_name, ())

    def hierarchy(self) -> Hierarchy:
        """The edited hierarchy, unchecked.

        It shares data with the draft, so later edits may alter it.
        """
        readers = {
            name: kept
            for name, people in self._readers.items()
            if (kept := sorted(set(people).intersection(self._members.get(name, ()))))
        }
        signed = frozenset(self._signed & self._under.keys())
        until = {
            name: left
            for name, ends in self._until.items()
            if (left := {p: ends[p] for p in ends.keys() & set(self._members.get(name, ()))})
        }
        return Hierarchy(
            self._under, self._members, self.people, signed, readers, self._devices, until
        )

    def record(self, event: Event) -> None:
        self.recorded.append(event)

    def add_class(
        self, name: str, under: Iterable[str] = (), over: Iterable[str] = (), signed: bool = False
    ) -> None:
        name = normal_name(name, "class")
        if name in self._under:
            raise UsageError(f"class {name!r} exists; `hackey class link` changes its place")
        if name in self.base.under:
            raise UsageError(f"class {name!r} is removed by this change; add it again in another")
        parents = [self._class(parent) for parent in under]
        children = [self._class(child) for child in over]
        self._under[name] = list(dict.fromkeys(parents))
        self._members[name] = []
        if signed:
            self.sign_class(name)
        for child in children:
            # The new class goes between: a direct link that it makes redundant is dropped.
            links = self._edit(self._under, child)
            for parent in parents:
                links.pop(parent, None)
            links[name] = None

    def sign_class(self, name: str) -> None:
        """Require signatures from a new epoch on.

        Files of earlier epochs need none until `retire`.
        """
        self._signed.add(self._class(name))

    def keep_versions(self, seconds: int, class_name: str | None = None) -> None:
        """Set the period of one class, or of all present and future ones. 0 turns keeping off."""
        names = ["", *self._under] if class_name is None else [self._class(class_name)]
        self.keep.update(dict.fromkeys(names, seconds))

    def rename_class(self, old: str, new: str) -> None:
        old, new = self._class(old), normal_name(new, "class")
        if old == new:
            return
        if new in self._under:
            raise UsageError(
                f"class {new!r} exists; choose another name, or merge the two with "
                f"`hackey class remove {old} --move-to {new}/.`"
            )
        if new in self.base.under:
            raise UsageError(f"class {new!r} is removed by this change; use its name in another")
        if old in self.base.under:
            self.renames.append(RenameClass(old, new))
            self.base = renamed(self.base, {old: new})
        self.rotated = {new if name == old else name for name in self.rotated}
        self.keep = {new if name == old else name: each for name, each in self.keep.items()}
        hierarchy = renamed(self.hierarchy(), {old: new})
        self._until = dict(hierarchy.until)
        self.replace(hierarchy)

    def remove_class(self, name: str, drop_versions: bool = False) -> None:
        """Remove a class and keep the order through it: its children go under its parents."""
        name = self._class(name)
        parents = self._under.pop(name)
        del self._members[name]
        self.rotated.discard(name)
        if drop_versions:
            self.drops_versions.add(name)
        for child in [child for child, above in self._under.items() if name in above]:
            links = self._edit(self._under, child)
            del links[name]
            links.update(dict.fromkeys(parents))

    def link(self, parent: str, child: str) -> None:
        self._edit(self._under, self._class(child))[self._class(parent)] = None

    def unlink(self, parent: str, child: str) -> None:
        parent, child = self._class(parent), self._class(child)
        if parent not in self._under[child]:
            raise UsageError(f"{child} is not directly under {parent}; see `hackey tree`")
        del self._edit(self._under, child)[parent]

    def add_member(
        self, person: str, class_name: str, key: str | None = None, read_only: bool = False
    ) -> None:
        person, class_name = normal_name(person, "person"), self._class(class_name)
        if key is not None:
            key = self._given(key)
            if self.people.setdefault(person, key) != key:
                raise UsageError(
                    f"{person} already has another public key; "
                    f"to replace it, run `hackey member rekey {person} --key KEY`"
                )
        elif person not in self.people:
            raise UsageError(f"{person} is new to this vault; give their public key with --key")
        self._edit(self._members, class_name)[person] = None
        self._readers.setdefault(class_name, ())
        readers = self._edit(self._readers, class_name)
        if read_only:
            readers[person] = None
        else:
            readers.pop(person, None)

    def add_person(self, person: str, key: str) -> None:
        """List a person's key without adding them to a class.

        A revoked person keeps their classes.
        """
        self.people[normal_name(person, "person")] = self._given(key)

    def remove_member(self, person: str, class_name: str | None = None) -> None:
        """Take a person off one class, or with no class out of the vault altogether."""
        person = self._person(person)
        if class_name is None:
            del self.people[person]
            self._devices.pop(person, None)
            classes = [name for name, members in self._members.items() if person in members]
        else:
            classes = [self._class(class_name)]
            if person not in self._edit(self._members, classes[0]):
                raise UsageError(
                    f"{person} is not a member of {classes[0]}; see `hackey who {classes[0]}`"
                )
        for name in classes:
            del self._edit(self._members, name)[person]
            if person in self._until.get(name, ()):
                self._until[name] = {p: t for p, t in self._until[name].items() if p != person}

    def end_date(self, person: str, class_name: str) -> int | None:
        return self._until.get(class_name, {}).get(person)

    def set_end_date(self, person: str, class_name: str, time: int | None) -> None:
        person, name = self._person(person), self._class(class_name)
        others = {p: t for p, t in self._until.get(name, {}).items() if p != person}
        self._until[name] = {**others, person: time} if time else others

    def end_what_is_due(self, now: int) -> None:
        for name, ends in list(self._until.items()):
            for person in (each for each, time in ends.items() if time <= now):
                if self.is_member(person, name):
                    self.remove_member(person, name)

    def replace_key(self, person: str, key: str) -> None:
        """Give a person a new key, which ends all their devices unless the key is the same."""
        person, key = self._person(person), self._given(key)
        if self.people[person] != key:
            self._devices.pop(person, None)
        self.people[person] = key

    def revoke_key(self, person: str) -> None:
        person = self._person(person)
        self.replace_key(person, revoked_key(person, self.people[person]))

    def devices_of(self, person: str) -> list[Device]:
        return Hierarchy(people=self.people, devices=self._devices).devices_of(person)

    def require_room_for_device(self, person: str, name: str) -> None:
        devices = self.devices_of(person)
        if is_revoked(self.people[person]):
            raise UsageError(f"{person} has no key; run `hackey member invite {person}`")
        if name in [each.name for each in devices]:
            raise UsageError(f"{person} has a device named {name}; choose another name")
        if len(devices) >= limits.DEVICES:
            raise UsageError(
                f"{person} has {limits.DEVICES} devices, which is the limit; "
                f"an admin removes one with `hackey device remove {person} NAME`"
            )

    def add_device(self, person: str, name: str, key: str, invited_by: str = "") -> None:
        person, name, key = (
            self._person(person),
            normal_name(name, "device"),
            self._given(key),
        )
        devices = self.devices_of(person)
        if twin := next((each for each in devices if each.key == key), None):
            if twin.name == name:
                return
            raise UsageError(f"that is the key of device {twin.name}; each device makes its own")
        self.require_room_for_device(person, name)
        self._set_devices(person, [*devices, Device(name, key, invited_by)])

    def remove_device(self, person: str, name: str, keep: Collection[str] = ()) -> None:
        """Remove a device, and those that it invited unless they are in `keep`.

        A person who has no device left is revoked.
        """
        person = self._person(person)
        devices = {each.name: each for each in self.devices_of(person)}
        gone, *kept = (_device_name(each, person, devices) for each in (name, *keep))
        if gone in kept:
            raise UsageError(f"{gone} cannot be both removed and kept")
        ended = [gone]
        for each in ended:  # which grows
            brought_in = (other for other in devices.values() if other.invited_by == each)
            ended += [other.name for other in brought_in if other.name not in (*kept, *ended)]
        inviter = devices[gone].invited_by
        staying = [
            each._replace(invited_by=inviter) if each.invited_by in ended else each
            for each in devices.values()
            if each.name not in ended
        ]
        if staying:
            self._set_devices(person, staying)
        else:
            self.revoke_key(person)

    def _set_devices(self, person: str, devices: list[Device]) -> None:
        first, *others = devices
        self.people[person] = first.key
        self._devices[person] = [list(each) for each in (first._replace(key=""), *others)]
        if first.name == FIRST_DEVICE and not others:
            del self._devices[person]

    def rotate(self, class_name: str | None = None) -> None:
        """Renew one class and all below it, or with no class the whole vault."""
        self.rotated.update(self._under if class_name is None else [self._class(class_name)])

    def upgrade(self) -> None:
        self.is_upgrade = True

    def add_admin(self, person: str, key: str | None = None) -> None:
        """Appoint an admin, or replace their key. By default it is their key as a member."""
        person = normal_name(person, "person")
        if key is None and not (key := self.people.get(person) or self.admins.get(person)):
            raise UsageError(f"{person} is new to this vault; give their public key with --key")
        if is_revoked(key := self._given(key)):
            raise UsageError(f"the key of {person} was revoked; give their new one with --key")
        self.admins[person] = key

    def remove_admin(self, person: str) -> None:
        if (person := normal_name(person, "person")) not in self.admins:
            raise UsageError(
                f"there is no admin named {person!r}{suggest(person, self.admins)}; "
                "`hackey admin list` lists them"
            )
        del self.admins[person]

    def _given(self, text: str) -> str:
        if isinstance(key := checked_key(text), LongKey):
            self.kem_keys[key] = key.kem_key
        return key

    def _person(self, name: str) -> str:
        if (name := normal_name(name, "person")) in self.admins and name not in self.people:
            raise UsageError(
                f"{name} is an admin, and not a member; the authority ends that with `hackey admin "
                f"remove {name}`, or replaces their key with `hackey admin add {name} --key KEY`"
            )
        return known_name(name, "person", self.people)

    def _class(self, name: str) -> str:
        return known_name(name, "class", self._under)

    def _edit(self, edges: _Edges, name: str) -> dict[str, None]:
        """Return `edges[name]` as an ordered set of our own, copied the first time only."""
        entry = edges[name]
        if not (isinstance(entry, dict) and id(entry) in self._editable):
            entry = edges[name] = dict.fromkeys(entry)
            self._editable.add(id(entry))
        return entry


def _device_name(text: str, person: str, known: Collection[str]) -> str:
    if (name := normal_name(text, "device")) not in known:
        raise UsageError(
            f"{person} has no device named {name!r}{suggest(name, known)}; "
            f"`hackey device list {person}` lists them"
        )
    return name


def renamed(hierarchy: Hierarchy, names: Mapping[str, str]) -> Hierarchy:
    """The same hierarchy, in the same order, with these classes under new names."""
    under = {
        names.get(name, name): [names.get(parent, parent) for parent in parents]
        for name, parents in hierarchy.under.items()
    }
    members = {names.get(name, name): people for name, people in hierarchy.members.items()}
    readers = {names.get(name, name): people for name, people in hierarchy.readers.items()}
    signed = frozenset(names.get(name, name) for name in hierarchy.signed)
    until = {names.get(name, name): ends for name, ends in hierarchy.until.items()}
    return Hierarchy(under, members, hierarchy.people, signed, readers, hierarchy.devices, until)
