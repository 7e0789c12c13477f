"""Manifests with no cryptography: each secret is a number, with a note of who can derive it."""

import itertools
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from hackey_vault.identity.public_key import PublicKey
from hackey_vault.keys.charter import Charter
from hackey_vault.keys.events import Init
from hackey_vault.keys.hierarchy import Hierarchy
from hackey_vault.keys.lines import Line
from hackey_vault.keys.manifest import Manifest
from hackey_vault.keys.record import PAST_EPOCH, ClassRecord
from hackey_vault.keys.writers import next_writers

VAULT = bytes(16)
_fresh = itertools.count(1).__next__


class Epoch(NamedTuple):
    secret: int
    roots: frozenset
    """The class secrets, and the master, whose holders open it."""


class Keys(NamedTuple):
    """Of one class."""

    secret: int
    epochs: tuple


class SketchedLine(Line):
    @cached_property
    def id(self):
        """The search asks for each line's id thousands of times."""
        return super().id


class Sketch(Manifest):
    """Answers what the judge and a recovery ask of a manifest."""

    def __init__(self, signer, authority, charter, features, hierarchy, records, lines, ancestors):
        self.signer, self.authority_key = signer.signing_half, authority.signing_half
        self.authority, self.charter, self.features = authority, charter, frozenset(features)
        self.vault_id, self.number, self.digest = VAULT, lines[-1].number, _fresh().to_bytes(32)
        self.hierarchy, self.lines = hierarchy, lines
        self._sketched, self._digests = records, [*ancestors, self.digest]
        self.names_by_id = {record.id: name for name, record in records.items()}
        self.rules_by_id = {r.id: rules for r in records.values() if (rules := r.encode_rules())}
        self.keys, self.masters, self.past, self.keep = {}, (), (self,), 0
        self._handed = {}

    def __repr__(self):
        return f"<{self.charter.number}-{self.number} #{int.from_bytes(self.digest)}>"

    def record(self, name):
        return self._sketched[name]

    def renamed(self, hierarchy):
        view = super().renamed(hierarchy)
        view._sketched = dict(zip(hierarchy.under, self._sketched.values(), strict=True))
        return view

    def digest_of(self, number):
        return self._digests[number - 1]

    def newest_lines(self):
        return reversed(self.lines)

    def holds_history_of(self, other):
        return self.lines[: len(other.lines)] == other.lines

    def proven_signer(self, line):
        return bytes.fromhex(line.signer) if line.signature == "signed" else None

    def handed_to(self, key):
        """The class secrets and masters that this manifest gives a key."""
        if key not in self._handed:
            self._handed[key] = self._find_handed_to(key)
        return self._handed[key]

    def _find_handed_to(self, key):
        if key == self.authority or key in self.charter.keys.values():
            own = [self.authority] if key == self.authority else []
            return {*self.masters, *own}
        people = (person for person, own in self.hierarchy.member_keys() if own == key)
        classes = (name for person in people for name in self.hierarchy.classes_of[person])
        return {self.keys[self.record(name).id].secret for name in classes}


def first(authority):
    line = SketchedLine(1, 0, "", "command", [Init()])
    return Sketch(authority, authority, Charter(), (), Hierarchy(), {}, [line], [])


def issue(signer, plan, events, number, agreed=None, earlier=None, lines=None):
    """As `keys.issue.issue`. With `earlier`, the manifest starts a charter."""
    old, rotation, hierarchy = plan.old, plan.rotation, plan.hierarchy
    charter, masters, authority = old.charter, old.masters, PublicKey(plan.authority)
    if earlier is not None:
        charter = replace(plan.charter(earlier, number), authority=authority, text=str(_fresh()))
        masters = (*masters, _fresh())
    line = SketchedLine(number, _fresh(), "", "command", [*events, *rotation.events], rotation.lost)
    if charter.number:
        line = line._replace(charter=charter.number, signer=signer.signing_half.hex())
        line = line._replace(signature="signed")

    records, keys = {}, {}
    for name in hierarchy.under:
        new = ClassRecord(_fresh().to_bytes(16), b"", b"", number, 0, b"", (), (), b"")
        record = records[name] = old.record(name) if name in old.hierarchy.under else new
        own = old.keys.get(record.id, Keys(0, ()))
        keys[record.id] = own._replace(secret=_fresh()) if name in rotation.new_secret else own
    for name in rotation.new_key:
        record = records[name]
        roots = {keys[records[above].id].secret for above in hierarchy.at_or_above(name)}
        own, epoch = (
            keys[record.id],
            Epoch(_fresh(), frozenset({*roots, (authority, *masters)[-1]})),
        )
        keys[record.id] = own._replace(epochs=(*own.epochs, epoch))
        if own.epochs:
            past = PAST_EPOCH.pack(number, epoch.secret.to_bytes(48))
            record = record._replace(past_epochs=record.past_epochs + past)
        if name in rotation.writers:
            record = record._replace(
                floor=record.floor or int(record.epoch == 1),
                signed=record.signed or record.epoch,
                writers=next_writers(record, record.epoch, rotation.writers[name], hierarchy),
            )
        records[name] = record
    for name, floor in rotation.floors.items():
        records[name] = records[name]._replace(floor=floor)

    known = old._digests[: agreed or old.number]
    ancestors = known + [bytes(32)] * (number - 1 - len(known))
    history = [*(old.lines if lines is None else lines), line]
    features = old.features | rotation.features
    made = Sketch(signer, authority, charter, features, hierarchy, records, history, ancestors)
    made.keys, made.masters, made.past = keys, masters, (*old.past, made)
    return made
