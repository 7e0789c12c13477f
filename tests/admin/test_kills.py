"""Killed between any two writes, a command leaves a vault that opens, and a rerun finishes it."""

import shutil
from pathlib import Path

import pytest

from hackey_vault import Authority
from hackey_vault.vault import manifests

from ..support.faults import STORES, Checkpoint, Faults, contents, new_org, problems
from ..support.forger import Forger
from ..support.inline import run
from ..support.machines import machine  # noqa: F401

FILES = {"eng/a": b"a", "audit/b": b"b"}


def appoint(org):
    org.change().add_admin("ann", key=org.key("ann")).commit()


def plant(org):
    forger = Forger(org, "bob", "eng")
    org.change().rotate().commit()
    org.authority.retire()
    forger.plant(("a",), b"a")


def newest(org):
    return org.fs("alice")._vault.manifest()


# Who runs it, its words, what comes first, and what holds afterwards.
COMMANDS = {
    "first admin": ("root", "admin add bob", None, lambda m: list(m.charter.admins) == ["bob"]),
    "second admin": ("root", "admin add bob", appoint, lambda m: len(m.charter.admins) == 2),
    "admin remove": ("root", "admin remove ann", appoint, lambda m: not m.charter.admins),
    "claim": ("ann", "authority claim", appoint, lambda m: len(m.charter.former) == 1),
    "remove and retire": (
        "root",
        "member remove bob --retire",
        None,
        lambda m: "bob" not in m.hierarchy.people and m.record("audit").floor == 2,
    ),
    "class sign": ("root", "class sign eng", None, lambda m: m.record("eng").is_fully_signed),
    "adopt": ("root", "adopt eng/a", plant, lambda m: m.record("eng").floor == 2),
}


class WithState(Checkpoint):
    """This machine's memory goes back too."""

    def __init__(self, org, state):
        self._state, self._saved = state, shutil.copytree(state, org.home / "saved state")
        super().__init__(org)

    def restore(self):
        shutil.rmtree(self._state)
        shutil.copytree(self._saved, self._state)
        super().restore()


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("name", COMMANDS)
def test_killed_at_each_step(tmp_path, monkeypatch, machine, store, name):  # noqa: F811
    person, words, prepare, is_done = COMMANDS[name]
    machine("admins")
    org = new_org(tmp_path, store)
    org.fs().pipe(FILES)
    if prepare:
        prepare(org)

    def command():
        if (result := run(org, person, *words.split(), code=None)).code:
            raise OSError(result.err)

    checkpoint, states = WithState(org, Path(tmp_path, "admins")), 0
    for _ in Faults(monkeypatch).at_each_step("crash", command, checkpoint):
        states += 1
        machine(f"newcomer {states}")
        if name != "adopt":
            assert contents(org.fs("alice")) == FILES
            assert org.fs("alice").du("", total=False) == dict.fromkeys(FILES, 1)
        machine("admins")
        command()
        manifest, fs = newest(org), org.fs(person)
        assert is_done(manifest) and contents(fs) == FILES
        assert {problem for problem, _ in problems(fs)} <= {"leftover"}
        if manifest.is_first:
            assert manifests.positions(fs._vault.store)[-1] == manifests.Position.of(manifest)
            assert manifests.load_first(fs._vault.store, manifest.charter.number)
    assert states >= (1 if name == "adopt" else 3)


def test_another_admin_finishes_an_interrupted_charter(org, monkeypatch):
    appoint(org)
    with monkeypatch.context() as patch:
        patch.setattr(manifests, "finish_charter", lambda *_: None)
        org.change().add_admin("bob").commit()
    Authority(org.vault, **org.options("bob")).change().rotate("eng").commit()
    assert manifests.charter_numbers(org.fs()._vault.store) == [1, 2] and problems(org.fs()) == []
