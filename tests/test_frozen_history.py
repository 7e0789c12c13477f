"""All that today's code can store is in some frozen vault, and rare events keep their meaning."""

import shutil
from typing import get_args

import pytest

from hackey_vault import Authority, HackeyFileSystem
from hackey_vault.format import header, note
from hackey_vault.keys import events
from hackey_vault.keys.manifest import FEATURES, Manifest
from hackey_vault.trust.ledger import Ledger
from hackey_vault.trust.timeline import Timeline

from .support import ROOT, second_reader
from .support.faults import contents, problems
from .support.machines import machine  # noqa: F401

FROZEN = ROOT / "tests/frozen"
ADVICE = "add a new vault to tests/frozen that holds these"
ENG = {"eng/first": b"first\n", "eng/last": b"last\n"}
OPENS = {"root": ENG | {"saved/found": b"found\n"}, "ann": ENG, "bob": ENG, "kim": ENG, "eve": {}}


def frozen_manifests():
    return [Manifest(path.read_bytes()) for path in FROZEN.glob("**/manifests/*")]


def test_every_kind_of_event_is_frozen_and_still_known():
    lines = (line for manifest in frozen_manifests() for line in manifest.lines)
    stored = {type(event) for line in lines for event in line.events}
    assert events.Unknown not in stored
    assert set(events.Event.__subclasses__()) - stored == {events.Unknown}, ADVICE


def test_every_feature_is_frozen():
    assert set().union(*(each.features for each in frozen_manifests())) == set(FEATURES), ADVICE


def test_every_kind_of_header_and_note_is_frozen():
    magics = {value for name, value in vars(header).items() if name.endswith("MAGIC")}
    files = (path for path in FROZEN.glob("*/vault/classes/**/*") if path.is_file())
    assert {path.read_bytes()[:4] for path in files} == magics, ADVICE
    notes = second_reader.read_notes(*Copy(FROZEN / "versions").for_the_second_reader("root"))
    assert {each["what"] for each in notes} == set(get_args(note.What)), ADVICE


class Copy:
    """A frozen vault, with its identities and trust line."""

    def __init__(self, folder):
        self.folder, self.vault = folder, folder / "vault"
        self.trust = (folder / "trust").read_text().strip()
        self.fingerprint = self.trust.partition(":")[0]

    def options(self, person):
        (key_file := self.folder / f"{person}.key").chmod(0o600)
        return {"key_file": key_file, "trust": self.trust}

    def fs(self, person):
        return HackeyFileSystem(self.vault, **self.options(person))

    def authority(self):
        return Authority(self.vault, **self.options("root"))

    def for_the_second_reader(self, person):
        return self.vault, self.fingerprint, second_reader.read_seed(self.folder / f"{person}.key")

    def events_by_both_readers(self):
        ours = [line.events for line in self.fs("root")._vault.manifest().lines]
        theirs = second_reader.read_history(self.vault, self.fingerprint)
        assert [[e.encode() for e in line] for line in ours] == [li["events"] for li, _ in theirs]
        return ours

    def files_by_both_readers(self, person):
        ours = contents(self.fs(person))
        theirs = second_reader.read_vault(*self.for_the_second_reader(person))
        assert ours == {path: content for path, (*_, content) in theirs.items()}
        return ours


@pytest.fixture
def thaw(tmp_path, machine):  # noqa: F811
    machine("state")
    return lambda name: Copy(shutil.copytree(FROZEN / name, tmp_path / name))


def test_what_was_accepted_stays_accepted_and_nothing_else_does(thaw):
    copy = thaw("accepted")
    accepted, recorded = copy.events_by_both_readers()[-1]
    assert accepted.encode() == ["accept", "eng", "2"]
    assert str(accepted) == "accepted 2 findings of loss or rollback in eng"
    assert isinstance(recorded, events.RecordCheckpoint)
    assert copy.files_by_both_readers("bob") == {"eng/back": b"old\n", "eng/kept": b"kept\n"}
    _, lines = second_reader.read_checkpoint(*copy.for_the_second_reader("bob"), "eng")
    assert {line["path"] for line in lines if "path" in line} == {"back", "kept", "still lost"}
    assert problems(copy.fs("bob")) == [("missing", "eng/still lost")]
    copy.authority().record(accept="eng/still lost")
    assert problems(copy.fs("bob")) == []


def test_a_history_of_recoveries_is_read_as_it_was_meant(thaw):
    copy = thaw("history")
    copy.events_by_both_readers()
    assert {person: copy.files_by_both_readers(person) for person in OPENS} == OPENS
    assert problems(copy.fs("root")) == []
    manifest = copy.fs("root")._vault.manifest()
    ledger = Ledger.of(manifest)
    assert Timeline(manifest).is_complete()
    assert {old: known.name for old, known in ledger.former_names.items()} == {
        "dev": "eng",
        "recovered-0dad0eaa": "saved",
    }
    assert [each.keyholder.person for each in ledger.departures(ledger.classes["eng"])] == ["eve"]
    assert [line.number for line in ledger.recoveries] == [18, 21, 23]
    assert not any(map(ledger.is_forgeable, ledger.classes)) and not ledger.is_invited("max")


def test_that_history_can_be_carried_on(thaw):
    copy = thaw("history")
    copy.authority().change().remove_member("kim").commit()
    assert copy.authority().retire().rewritten == len(ENG)
    copy.fs("ann").pipe_file("eng/new", b"new")
    assert copy.files_by_both_readers("bob") == ENG | {"eng/new": b"new"}
    assert copy.files_by_both_readers("kim") == {}
