"""A manifest that was edited, rolled back or signed by someone else is never believed."""

import pytest

from hackey_vault import HackeyFileSystem, IntegrityError
from hackey_vault.keys.manifest import seal
from hackey_vault.vault.manifests import manifest_key

from ..support import Org
from ..support.faults import STORES, Storage, flipped, new_org, twin_of

ENVELOPE = 104


@pytest.fixture(params=STORES)
def org(request, tmp_path):
    org = new_org(tmp_path, request.param)
    org.fs().pipe("eng/a", b"a")
    org.change().remove_member("carol").commit()
    return org


@pytest.fixture
def storage(org):
    return Storage(org)


NEWEST = manifest_key(3)


def assert_refused(org, match=None, **options):
    HackeyFileSystem.clear_instance_cache()
    before = Storage(org).everything()
    fs = HackeyFileSystem(org.vault, **org.options("bob"), **options)
    for job in (lambda: fs.cat_file("eng/a"), lambda: fs.exists("eng"), lambda: fs.touch("eng/b")):
        with pytest.raises(IntegrityError, match=match):
            job()
    assert Storage(org).everything() == before


def test_any_edit(org, storage):
    intact = storage[NEWEST]
    for at in [*range(0, ENVELOPE + 8, 3), *range(ENVELOPE, len(intact), 251), -1]:
        storage[NEWEST] = flipped(intact, at)
        assert_refused(org, "manifest 3 .* is damaged")
    renamed = intact.replace(b'"bob"', b'"eve"')
    for altered in (renamed, b"", intact[:ENVELOPE], intact[:-1], intact + b"\n"):
        storage[NEWEST] = altered
        assert_refused(org, "hackey recover")
    storage[NEWEST] = intact
    assert org.fs("bob").cat_file("eng/a") == b"a"


def test_rollback_by_deleting_or_by_renumbering(org, storage):
    storage.pop(NEWEST)
    assert_refused(org, "rolled back")
    for key in (NEWEST, manifest_key(4)):
        storage[key] = storage[manifest_key(2)]
        assert_refused(org, "copy of manifest 2")


def test_rollback_under_an_open_filesystem(org, storage):
    fs = org.fs("bob")
    fs.ls("eng")
    storage.pop(NEWEST)
    with pytest.raises(IntegrityError, match="rolled back"):
        fs.pipe("eng/b", b"for those who stayed")


def test_deleting_every_manifest(org, storage):
    for key in storage.keys("manifests"):
        storage.pop(key)
    assert_refused(org, "has no manifest")


def plant_newer(storage, other):
    other.change().rotate().commit()
    other.change().rotate().commit()
    storage[manifest_key(4)] = Storage(other)[manifest_key(4)]


def test_another_authoritys(org, storage, tmp_path, monkeypatch):
    (tmp_path / "other").mkdir()
    plant_newer(storage, Org(tmp_path / "other").with_story())
    assert_refused(org, "signed by authority")
    monkeypatch.setenv("HACKEY_STATE_DIR", str(tmp_path / "a new machine"))
    assert_refused(org, "not by the trusted", trust=org.fingerprint)


def test_another_vault_of_the_same_authority(org, storage):
    plant_newer(storage, twin_of(org).with_story())
    assert_refused(org, "different vault")


@pytest.mark.parametrize("version", [1, 2])
def test_the_same_body_signed_by_a_member(org, storage, version):
    body = version.to_bytes(2) + storage[NEWEST][ENVELOPE + 2 :]
    storage[NEWEST] = seal(org.fs("carol")._vault.identity, body)
    assert_refused(org, "signed by")


@pytest.mark.parametrize("org", ["disk"], indirect=True)
def test_the_command_line_exits_4(org, storage):
    storage[NEWEST] = flipped(storage[NEWEST], -1)
    assert org.run("bob", "cat", "eng/a", code=4).out == ""
    storage.pop(NEWEST)
    assert org.run("carol", "ls", code=4).out == ""
    org.run("root", "rotate", "--all", code=4)
