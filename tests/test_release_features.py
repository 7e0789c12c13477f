"""The first release beside a vault that has, or lacks, a feature."""

import pytest

from .support import Org
from .support.faults import Storage, contents
from .support.inline import run

FILES = {"eng/a": b"a", "audit/b": b"b"}
FEATURES = {
    "floors": [("root", "retire")],
    "signed": [("root", "class add hr --signed")],
    "admins": [("root", "admin add bob"), ("bob", "rotate eng")],
    "claimed": [("root", "admin add bob"), ("bob", "authority claim")],
}


@pytest.fixture
def released(tmp_path, release):
    """A vault that the release made and filled."""
    org = Org(tmp_path)
    org.vault = str(tmp_path / "released")
    program = f"""
from hackey_vault import Authority, HackeyFileSystem
authority = Authority()
authority.init()
change = authority.change().add_class("eng").add_class("audit", under=["eng"])
change.add_member("bob", "eng", key={org.key("bob")!r}).commit()
HackeyFileSystem().pipe({FILES!r})
"""
    release.python("-c", program, env=org.env("root"))
    return org


@pytest.mark.parametrize("feature", FEATURES)
def test_a_feature_rewrites_no_file_and_makes_the_release_ask_for_an_upgrade(
    released, release, feature, tmp_path
):
    storage = Storage(released)
    files = {key: storage[key] for key in storage.keys("classes")}
    for person, words in FEATURES[feature]:
        run(released, person, *words.split())
    assert files.items() <= storage.everything().items() and contents(released.fs("bob")) == FILES
    before, own_pins = storage.everything(), {"HACKEY_STATE_DIR": str(tmp_path / "old")}
    for words, env in (("cat eng/a", None), ("recover", own_pins)):
        if feature != "claimed" or env:
            refused = release.run(released, "root", *words.split(), env=env, code=1).err
            assert "upgrade hackey-vault" in refused and "damaged" not in refused
    assert storage.everything() == before


def test_commands_that_change_nothing_add_no_feature(released, release):
    for words in (
        "admin list",
        "authority show",
        "adopt eng",
        "admin add bob --dry-run",
        "recover",
    ):
        run(released, "root", *words.split())
    run(released, "root", "member", "remove", "bob")
    assert "2 files rewritten" in release.run(released, "root", "reencrypt").out
    assert contents(released.fs()) == FILES
