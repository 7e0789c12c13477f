"""After `reencrypt`, saved keys open nothing; and nobody's work is lost to it."""

import json

import pytest
from fsspec.callbacks import Callback

from hackey_vault import AccessDenied
from hackey_vault.folders.folder import ClassFolder
from hackey_vault.format.header import Attributes, Header
from hackey_vault.upkeep import reencrypt as module
from hackey_vault.upkeep.status import status

from ..support.faults import (
    STORES,
    Faults,
    Storage,
    contents,
    findings,
    flipped,
    headers_opened,
    new_org,
    run_until_killed,
)

FILES = {"eng/a": b"a" * 40_000, "eng/d/b": b"b", "eng/d/empty": b"", "audit/c": b"c"}
TIME = 1_600_000_000_123_456_789
on_disk = pytest.mark.parametrize("org", ["disk"], indirect=True)


@pytest.fixture(params=STORES)
def org(request, tmp_path):
    org = new_org(tmp_path, request.param)
    org.fs().mkdir("eng/d", permissions=0o700)
    org.fs().pipe(FILES)
    return org


@pytest.fixture
def saved(org):
    """The keys that bob took with him."""
    keys = [org.fs("bob")._vault.folder(name).keys for name in ("eng", "audit")]
    org.change().remove_member("bob").commit()
    return keys


def file_keys(org):
    keys = [org.fs()._vault.folder(name).keys for name in ("eng", "audit")]
    return {header.file_key for header in headers_opened(org, keys).values()}


def test_saved_class_keys_and_file_keys_open_nothing_afterwards(org, saved):
    fs, old_file_keys = org.fs("alice"), file_keys(org)
    fs.pipe("eng/later", b"later")
    assert len(headers_opened(org, saved)) == len(FILES) + 1  # and the folder's marker
    result = fs.reencrypt(callback=(counter := Callback()))
    assert (result.rewritten, result.current, result.errors) == (len(FILES), 1, [])
    assert counter.value == counter.size == len(FILES) + 2
    assert not headers_opened(org, saved) and old_file_keys.isdisjoint(file_keys(org))
    assert contents(fs) == FILES | {"eng/later": b"later"}

    before, again = Storage(org).everything(), fs.reencrypt()
    assert (again.rewritten, again.current) == (0, len(FILES) + 1)
    assert Storage(org).everything() == before


def test_times_modes_and_kinds_are_kept(org):
    fs = org.fs()
    fs.symlink("d/b", "eng/link")
    fs.chmod("eng/a", 0o751)
    fs.utime("eng/d/b", TIME)
    paths = [*FILES, "eng/link", "eng/d"]
    before = list(map(fs.lstat, paths))
    for _ in range(2):
        org.change().rotate().commit()
        assert fs.reencrypt().rewritten == len(FILES) + 1
        assert list(map(fs.lstat, paths)) == before
    assert fs.lstat("eng/d/b").mtime_ns == TIME and fs.readlink("eng/link") == "d/b"


def test_one_class_and_only_with_clearance(org, saved):
    with pytest.raises(AccessDenied):
        org.fs("dave").reencrypt("eng")
    assert org.fs("alice").reencrypt("Audit").rewritten == 1
    assert not headers_opened(org, saved[1:]) and headers_opened(org, saved[:1])


def without(path):
    return {other: data for other, data in FILES.items() if other != path}


RACES = {
    "overwrite": (lambda fs: fs.pipe("eng/d/b", b"B"), FILES | {"eng/d/b": b"B"}),
    "delete": (lambda fs: fs.rm("eng/d/b"), without("eng/d/b")),
    "rename": (lambda fs: fs.mv("eng/d/b", "eng/z"), without("eng/d/b") | {"eng/z": b"b"}),
    "rename over": (lambda fs: fs.mv("eng/d/b", "eng/a"), without("eng/d/b") | {"eng/a": b"b"}),
    "rename folder": (
        lambda fs: fs.mv("eng/d", "eng/e"),
        {path.replace("/d/", "/e/"): data for path, data in FILES.items()},
    ),
    "chmod": (lambda fs: fs.chmod("eng/d/b", 0o600), FILES),
}


@pytest.mark.parametrize("race", RACES)
def test_a_change_made_while_a_file_is_rewritten_wins(org, saved, monkeypatch, race):
    change, expected = RACES[race]
    pending, copy_content = [change], module.copy_content

    def racing(file, *arguments, **options):
        if file.name == "eng/d/b" and pending:
            pending.pop()(org.fs("alice"))
        copy_content(file, *arguments, **options)

    monkeypatch.setattr(module, "copy_content", racing)
    assert org.fs().reencrypt().errors == [] and not pending
    assert contents(org.fs()) == expected
    assert race != "chmod" or org.fs().lstat("eng/d/b").mode == 0o600
    assert not headers_opened(org, saved) and findings(org.fs()) == []


@pytest.mark.parametrize("target", ["eng/z", "audit/z"])
@pytest.mark.parametrize("org", ["objects"], indirect=True)
def test_a_move_whose_file_is_rewritten_under_it_takes_the_new_version(
    org, saved, monkeypatch, target
):
    pending, remove_file = [org.fs().reencrypt], ClassFolder.remove_file

    def racing(*arguments, **options):
        if pending:
            assert pending.pop()().errors == []
        remove_file(*arguments, **options)

    monkeypatch.setattr(ClassFolder, "remove_file", racing)
    org.fs("alice").mv("eng/d/b", target)
    assert contents(org.fs()) == without("eng/d/b") | {target: b"b"} and not pending
    assert not headers_opened(org, saved)


@on_disk
def test_a_file_that_is_moved_out_of_the_scans_way_is_still_found(org, saved, monkeypatch):
    pending, directory = ["eng/d/b"], str(org.stored("eng/d"))

    def racing(name, call, arguments):
        if name == "scandir" and arguments[0] == directory and pending:
            org.fs("alice").mv(pending.pop(), "eng/z")
        return call()

    with Faults(monkeypatch).hooked(racing):
        assert org.fs().reencrypt().errors == [] and not pending
    assert not headers_opened(org, saved)


def test_a_former_member_cannot_make_an_old_file_look_current(org, saved):
    storage, key = Storage(org), Storage(org).key("eng/a")
    old, salt = Header.open(saved[0], storage[key]), org.fs()._vault.folder("eng").keys.epoch_salt
    forged = Header(saved[0].context, old.epoch, salt, saved[0].cipher(old.epoch))
    forged.file_key = old.file_key
    sealed = forged.seal(("a",), old.slots[0][1])
    storage[key] = sealed + storage[key][len(sealed) :]
    org.fs().reencrypt()
    assert not headers_opened(org, saved)


def test_a_forged_file_of_an_unknown_kind_stops_nothing(org, saved):
    storage, key = Storage(org), Storage(org).key("eng/forged")
    storage[key] = Header.new(saved[0]).seal(("forged",), Attributes(kind=99))
    result = org.fs().reencrypt()
    assert result.rewritten == len(FILES)
    assert [error.filename for error in result.errors] == ["eng/forged"]
    assert [each[:2] for each in findings(org.fs())] == [("unreadable", "eng/forged")]
    assert status(org.fs()._vault, "eng", Callback())[0].unverified == 1


def test_what_cannot_be_rewritten_is_named_and_left_as_it_was(org, saved):
    storage = Storage(org)
    key, copy = storage.key("eng/a"), f"{storage.key('audit/c')} 2"
    storage[key] = damaged = flipped(storage[key], -1)
    storage[copy] = storage[storage.key("audit/c")]
    result = org.fs().reencrypt()
    assert result.rewritten == len(FILES) - 1
    conflict, damage = map(str, result.errors)
    assert "audit/c" in conflict and "eng/a" in damage
    assert storage[key] == damaged and set(headers_opened(org, saved)) == {key, copy}


@on_disk
def test_killed_and_run_again(org, saved):
    before = [org.fs().lstat(path) for path in FILES]
    run_until_killed(org, "alice", "os.rename", 2, "reencrypt")
    assert contents(org.fs()) == FILES and Storage(org).keys("tmp")
    result = json.loads(org.run("alice", "reencrypt", "--json").out)
    assert result == {"rewritten": len(FILES) - 1, "current": 1, "errors": []}
    assert contents(org.fs()) == FILES and [org.fs().lstat(path) for path in FILES] == before
    assert not headers_opened(org, saved) and not Storage(org).keys("tmp")


@on_disk
def test_the_command_exits_4_for_a_damaged_file(org, saved):
    org.stored("eng/a").write_bytes(b"")
    result = org.run("alice", "reencrypt", code=4)
    assert result.out == "3 files rewritten, 0 up to date, 1 failed\n" and "eng/a" in result.err
